# data_dir is a TSPLIB file or a CSV of points. Without one: 30 random points.
name: cities

# data_dir is the file, and target the column of class labels.
name: csv
target: null

# data_dir holds a folder a class, with or without train/ and test/ above them.
name: image_folder
image_size: 32

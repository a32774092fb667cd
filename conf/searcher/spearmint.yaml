name: spearmint

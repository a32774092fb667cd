import hydra


@hydra.main(config_path="conf", config_name="config")
def main(config):
    return (config.lr - config.optimizer.best_lr) ** 2 + abs(config.layers - 3)


if __name__ == "__main__":
    main()

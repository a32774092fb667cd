import logging

import hydra
import lightning
import rich
import rootutils
from hydra.utils import instantiate
from omegaconf import OmegaConf

rootutils.setup_root(__file__, indicator=".project-root", pythonpath=True)
log = logging.getLogger(__name__)


@hydra.main(config_path="../configs", config_name="train.yaml")
def main(config):
    rich.print(OmegaConf.to_yaml(config, resolve=True))
    lightning.seed_everything(config.seed)
    data, model = instantiate(config.data), instantiate(config.model)
    callbacks = [instantiate(callback) for callback in config.callbacks.values()]
    trainer = instantiate(config.trainer, callbacks=callbacks, logger=instantiate(config.logger))
    trainer.fit(model, datamodule=data)
    score = trainer.callback_metrics[config.optimized_metric].item()
    trainer.test(model, datamodule=data, ckpt_path="best")
    log.info(f"The result is <{config.optimized_metric}={score}>")
    return score


if __name__ == "__main__":
    main()

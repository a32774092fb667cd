import torch
from torch import distributed

import thalweg as tw


def rank_main(rank, params):
    distributed.init_process_group("gloo", rank=rank, world_size=2)  # the trial has set MASTER_ADDR and MASTER_PORT
    weight = torch.zeros(())
    for _ in range(5):
        distributed.all_reduce(gradient := weight - 2 * rank)
        weight -= params["lr"] * gradient
        tw.report(loss=(weight - 1) ** 2)  # only rank 0's report counts
    distributed.destroy_process_group()


def train(params):
    torch.multiprocessing.spawn(rank_main, (params,), nprocs=2)


if __name__ == "__main__":
    print(tw.minimize(train, {"lr": tw.Float(0.01, 0.5)}, budget=2, metric="loss").best_params)

"""A process that takes back a run's request to the autoscaler if the driver dies. A request would last for ever."""

import logging
import signal
import sys

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a signal to the whole job must not end this one first
    sys.stdin.read()
    signal.alarm(60)  # the cluster may be gone too

    import ray
    from ray.autoscaler.sdk import request_resources

    ray.init(address=sys.argv[1], logging_level=logging.CRITICAL, log_to_driver=False)
    request_resources(bundles=[])

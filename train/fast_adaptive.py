"""Tune and print the constants of `fast-adaptive`, using `recurrent`'s training markets."""

import argparse
import time

from common.cold_start_markets import MARKETS, training_market

from ads_gym.learning import tune_fast_adaptive

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    markets, generations = (2, 1) if parser.parse_args().quick else (MARKETS, 50)
    constants = tune_fast_adaptive(list(map(training_market, range(markets))), generations)
    print(f"{constants}, tuned in {time.process_time():.0f} CPU seconds")

"""``python -m benchmarks.crossings [--seed N] [--quick] [--jobs N] [--log FILE] [CALL ...]``"""

from benchmarks.crossings.whole import main

if __name__ == "__main__":
    raise SystemExit(main())

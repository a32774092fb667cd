"""python run.py +experiment=19cnn"""

from thalweg.__main__ import main

if __name__ == "__main__":
    raise SystemExit(main())

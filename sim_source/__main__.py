import sys

from sim_source.cli import main

if __name__ == "__main__":  # a sweep's workers import this module too
    sys.argv[0] = "sim-source"
    main()

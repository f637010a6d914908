import sys

from rx_pipeline.cli.main import main

sys.argv[0] = "rx-pipeline"
main()

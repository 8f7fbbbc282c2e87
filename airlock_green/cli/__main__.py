from . import main

main(prog_name="airlock-green")

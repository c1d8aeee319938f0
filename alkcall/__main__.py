from alkcall.cli.main import main

main(prog_name="alkcall")

from jdse.cli import main

main()

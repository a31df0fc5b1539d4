from gridplan.cli import main

main()

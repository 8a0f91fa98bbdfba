from romcli.main import main

main()

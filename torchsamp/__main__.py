from torchsamp.cli import main

main()

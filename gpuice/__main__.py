from gpuice.cli import main

main()

from geo_csrbf.cli import main

if __name__ == "__main__":
    main()

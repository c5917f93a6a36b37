from leanbeat.cli.main import main

raise SystemExit(main())

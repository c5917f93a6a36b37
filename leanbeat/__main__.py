from leanbeat.cli import main

raise SystemExit(main())

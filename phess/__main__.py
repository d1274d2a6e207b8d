from .cli.solve import main

raise SystemExit(main())

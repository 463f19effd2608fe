version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
breaking:
  use:
    - FILE
  except:
    # Version 0.1.0 had no go_package, so adding one counts as a change. A test holds its value.
    - FILE_SAME_GO_PACKAGE

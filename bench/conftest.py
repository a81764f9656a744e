def pytest_addoption(parser):
    parser.addoption("--adelie", metavar="PYTHON", help="an interpreter that has adelie")

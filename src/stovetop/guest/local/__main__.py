"""Run by its path, as `python -I -S __main__.py MODULE ARG...`, so that it needs no environment."""

import importlib
import os
import sys

package = sys.modules["_stovetop"] = type(sys)("_stovetop")
package.__path__ = [os.path.dirname(os.path.dirname(__file__))]
importlib.import_module(f"_stovetop.local.{sys.argv[1]}").main(*sys.argv[2:])

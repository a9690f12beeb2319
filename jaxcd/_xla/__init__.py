"""Every workaround for XLA, each with its reason. None of them changes a result.

The model and the methods never import this folder. They get the few tuned operations that they
need, such as `take` and `clip`, from `_arrays`, where each has its plain mathematical meaning.
"""

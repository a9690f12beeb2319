"""Operations on arrays and pytrees, each with its plain mathematical meaning.

Many are written in the form that XLA compiles best, and say why. Any layer may import them.
"""

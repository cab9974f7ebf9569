"""Reading a model whose members have several outcomes each."""

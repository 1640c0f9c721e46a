has_layers = 1;
Include "pipe.geo";

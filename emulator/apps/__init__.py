"""The bundled applications. Stored configurations name these modules, so they must keep their names."""

"""One module per engine, so that opening an artefact imports only the runtime that it needs."""

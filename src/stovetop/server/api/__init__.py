"""The daemon's own HTTP API, which docs/http.md describes. `server.routes` lists its routes."""

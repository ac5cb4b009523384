"""An MCP server whose tools share one lease. docs/mcp.md explains them."""

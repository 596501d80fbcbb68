"""The cloud side: scheme files, flows, scheduling, forecasts, the service and its pages."""

"""`restore`, `diagnose` and `Restorer`: layout, units, colour and tiles round the methods."""

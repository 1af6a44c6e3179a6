// Special functions that every device shares. It follows the device's own header.

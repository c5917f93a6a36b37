"""Training the monitor's two networks, for atrial and for ventricular fibrillation."""

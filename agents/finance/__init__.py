"""The bundled mesh: portfolio weights, concentration and interest-rate risk."""

"""PSS/E RAW, CGMES and XIIDM, which pypowsybl reads."""

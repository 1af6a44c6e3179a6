"""From a peptide's PDB file to its conformers, a picture and a ΔF at 330 K: python conformers.py FILE.pdb [KJ/MOL]"""

import sys

from openmm import app

import torchsamp

pdb, precision = app.PDBFile(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 0.3
system = app.ForceField("amber99sbildn.xml").createSystem(pdb.topology)
peptide = torchsamp.systems.Molecule(system, pdb.topology, pdb.positions)
result = torchsamp.sample(peptide, peptide.initial_positions(32), temperature=300, precision=precision)
print(result.to_dataframe("conformers"))
result.free_energy(["phi:2", "psi:2"]).plot("ramachandran.png")
print("ΔF of 0 < φ < 2.2 at 330 K, in kJ/mol:", result.delta_f("0 < phi:2 < 2.2", temperature=330))

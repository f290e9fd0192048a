"""The cases of sweep_pyscf.py: functions that build a PySCF mean field, by name."""

import importlib.util
from functools import partial

import numpy as np
from pyscf import dft, gto, qmmm, scf, sgx, solvent
from pyscf.dft import rkspu, ukspu
from pyscf.pbc import df as pbc_df
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf
from pyscf.scf import addons, atom_hf

SMALL_BASIS = [[0, (4.0, 1.0)], [0, (1.0, 1.0)], [1, (1.0, 1.0)]]


def molecule(atom="O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47", **options):
    return gto.M(atom=atom, **{"basis": "6-31g", "verbose": 0} | options)


def cation(**options):
    return molecule(**{"charge": 1, "spin": 1} | options)


def hydrogen(**options):
    return molecule("H 0 0 0; H 0 0 0.74", **options)


def crystal(atom="He 0 0 0", **options):
    return pbc_gto.M(atom=atom, **{"a": 2 * np.eye(3), "basis": SMALL_BASIS, "mesh": [11] * 3, "verbose": 0} | options)


def on_mesh(cls, mesh=(3, 1, 1), **options):
    cell = crystal(**options)
    return cls(cell, cell.make_kpts(mesh))


def on_reduced_mesh(cls, mesh=(2, 2, 2), time_reversal=True, **options):
    cell = crystal(**{"space_group_symmetry": True, "symmorphic": True} | options)
    return cls(cell, cell.make_kpts(mesh, space_group_symmetry=True, time_reversal_symmetry=time_reversal))


def coarse(mf):
    if hasattr(mf, "grids"):
        mf.grids.level, mf.nlcgrids.atom_grid = 0, (10, 26)
    return mf


def rks(xc="pbe", mol=None):
    return coarse(dft.RKS(mol or molecule(), xc=xc))


def uks(xc="pbe", mol=None):
    return coarse(dft.UKS(mol or cation(), xc=xc))


def rhf(**options):
    return scf.RHF(molecule(**options))


def having(mf, part, **options):
    for name, value in options.items():
        setattr(getattr(mf, part), name, value)
    return mf


def hubbard(cls):
    mf, eri = cls(gto.M(verbose=0).set(nelectron=6, incore_anyway=True)), np.zeros((6,) * 4)
    eri[(np.arange(6),) * 4] = 2.0
    hopping = -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0)
    return mf.set(get_hcore=lambda *_: hopping, get_ovlp=lambda *_: np.eye(6), _eri=eri, init_guess="1e")


def in_field(mf):
    hcore = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: hcore)


def with_bare_potential(mf):
    """A term in the Fock matrix that the energy lacks, as a constraint's is."""
    stock, shift = mf.get_fock, 0.02 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_fock=lambda h1e, *arguments, **options: stock(h1e + shift, *arguments, **options))


def with_slater(mf, excess=1.0):
    def slater(_, rho, spin=0, *arguments, **options):
        energy, potential = dft.libxc.eval_xc("lda,", rho, spin)[:2]
        return energy, (excess * potential[0],), None, None

    return mf.define_xc_(slater, "LDA")


def with_registered(build):
    dft.libxc.register_custom_functional_("sweep_pbe", "pbe", ext_params={101: {"_kappa": 1.1}})
    return build("sweep_pbe")


def frozen(model, build):
    return model(build(), dm=build().run().make_rdm1())


def with_maximum_overlap():
    mf = scf.UHF(molecule()).run()
    occupations = mf.mo_occ.copy()
    occupations[0, 4:6] = 0, 1
    return addons.mom_occ(scf.UHF(mf.mol), mf.mo_coeff, occupations)


def with_fitting(mf, cls):
    return mf.set(with_df=cls(mf.cell, mf.kpts))


class Excited(scf.hf.RHF):
    def get_occ(self, mo_energy=None, mo_coeff=None):
        occupations = super().get_occ(mo_energy, mo_coeff)
        occupations[4:6] = 0, 2
        return occupations


class Watched(scf.uhf.UHF):
    def get_occ(self, mo_energy=None, mo_coeff=None):
        self._last_filling = super().get_occ(mo_energy, mo_coeff)
        return self._last_filling


def _classes():
    spins = {"RHF": [0], "RKS": [0], "GHF": [0, 1], "GKS": [0], "UHF": [0, 1, -1], "UKS": [1, -2]}
    for name, values in (spins | {"ROHF": [0, 1, 2, -1, -2], "ROKS": [1, -1, -2]}).items():
        cls = getattr(dft if "KS" in name else scf, name)
        for spin in values:
            for symmetry in (False, True):
                mol = partial(molecule, charge=spin % 2, spin=spin, symmetry=symmetry)
                yield f"{name} spin {spin}" + " C2v" * symmetry, lambda cls=cls, mol=mol: coarse(cls(mol()))


def _functionals():
    names = "lda,vwn pbe b3lyp tpss r2scan m06-2x camb3lyp hse06 lrc-wpbe wb97m-v hf 0.3*hf+0.7*b88,lyp ,lyp ,"
    for xc in (*names.split(), ""):
        yield f"RKS xc={xc!r}", partial(rks, xc)
    for xc in ("b3lyp", "tpss", "wb97x-v", ""):
        yield f"UKS xc={xc!r}", partial(uks, xc)
    for build in (rks, uks):
        yield f"{build.__name__} registered", partial(with_registered, build)
        yield f"{build.__name__} own functional", lambda build=build: with_slater(build())
        yield f"{build.__name__} inexact potential", lambda build=build: with_slater(build(), 1.1)
        for xc in ("b3lyp", "tpss", "slaterx,vwn5c"):
            yield f"{build.__name__} XCFun {xc}", lambda b=build, xc=xc: having(b(xc), "_numint", libxc=dft.xcfun)


_BASES = {
    "RHF": rhf,
    "UHF": lambda: scf.UHF(cation()),
    "ROHF": lambda: scf.ROHF(cation()),
    "ROHF down": lambda: scf.ROHF(cation(spin=-1)),
    "RKS": partial(rks, "pbe0"),
    "UKS": partial(uks, "pbe0"),
    "RHF C2v": partial(rhf, symmetry=True),
}
_DECORATORS = {
    "density_fit": lambda mf: mf.density_fit(),
    "only_dfj": lambda mf: mf.density_fit(only_dfj=True),
    "sfx2c1e": lambda mf: mf.sfx2c1e(),
    "newton": lambda mf: mf.newton(),
    "direct": lambda mf: mf.set(max_memory=0),
    "PCM": lambda mf: having(mf.PCM(), "with_solvent", lebedev_order=11),
    "ddCOSMO": lambda mf: mf.ddCOSMO(),
    "SGX": lambda mf: having(sgx.sgx_fit(mf), "with_df", grids_level_i=0, grids_level_f=1),
    "point charges": lambda mf: qmmm.mm_charge(mf, [(0, 0, 3.0)], [0.5]),
    "field": in_field,
    "bare potential": with_bare_potential,
}


def _decorated():
    for base, build in _BASES.items():
        for name, decorate in _DECORATORS.items():
            yield f"{base} {name}", lambda build=build, decorate=decorate: decorate(build())
    for base in ("RHF", "UHF", "ROHF", "RKS"):
        for model in (solvent.PCM, solvent.ddCOSMO):
            yield f"{base} frozen {model.__name__}", partial(frozen, model, _BASES[base])
    for method in ("IEF-PCM", "COSMO", "SS(V)PE"):
        yield f"PCM {method}", lambda method=method: having(rhf().PCM(), "with_solvent", method=method)
    for method in ("fermi", "gauss"):
        for base in ("RHF", "UHF", "RKS", "RHF C2v"):
            yield f"{base} smearing {method}", lambda b=base, m=method: _BASES[b]().smearing(sigma=0.1, method=m)


def _options():
    for guess in ("minao", "atom", "huckel", "mod_huckel", "1e", "sap", "vsap"):
        yield f"init_guess {guess}", lambda guess=guess: rks().set(init_guess=guess)
    for name, value in {
        "level_shift": 0.3, "damp": 0.5, "diis_space": 4, "diis_start_cycle": 3, "diis": False, "DIIS": scf.ADIIS,
        "conv_check": False, "conv_tol": 1e-12, "conv_tol_grad": 1e-7, "direct_scf": False, "chkfile": None,
        "small_rho_cutoff": 1e-7, "nlc": "vv10",
    }.items():  # fmt: skip
        yield f"option {name}", lambda name=name, value=value: rks().set(**{name: value})
    for name, value in {
        "atom_grid": (30, 86), "prune": None, "radi_method": dft.mura_knowles, "becke_scheme": dft.stratmann,
        "radii_adjust": None,
    }.items():  # fmt: skip
        yield f"grid {name}", lambda name=name, value=value: having(rks(), "grids", **{name: value})
    for name, options in {
        "cart": {"cart": True, "basis": "6-31g*"}, "nucmod": {"nucmod": "G"}, "Cs": {"symmetry": "Cs"},
        "ghost": {"atom": "He 0 0 0; ghost-He 0 0 1"}, "pseudo": {"basis": "gth-szv", "pseudo": "gth-pade"},
        "ecp": {"atom": "Na 0 0 0; H 0 0 1.9", "basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}},
        "Dooh": {"atom": "N 0 0 0; N 0 0 1.1", "symmetry": True}, "SO3": {"atom": "Ne 0 0 0", "symmetry": True},
        "Coov radical": {"atom": "O 0 0 0; H 0 0 1", "symmetry": True, "spin": 1},
        "Dooh down": {"atom": "O 0 0 0; O 0 0 1.2", "symmetry": True, "spin": -2},
        "one electron": {"atom": "H 0 0 0", "spin": 1}, "one down electron": {"atom": "H 0 0 0", "spin": -1},
    }.items():  # fmt: skip
        yield f"Mole {name}", partial(rhf, **options)


def _periodic():
    for name in ("RHF", "UHF", "ROHF", "GHF", "RKS", "UKS", "ROKS", "GKS"):
        package, spin = pbc_dft if "KS" in name else pbc_scf, 2 * name.startswith(("U", "RO"))
        gamma, mesh = getattr(package, name), getattr(package, "K" + name)
        yield f"Gamma {name}", lambda cls=gamma, spin=spin: cls(crystal(spin=spin))
        yield f"K{name}", partial(on_mesh, mesh, spin=spin)
        if spin:
            yield f"Gamma {name} down", lambda cls=gamma: cls(crystal(spin=-2))
        if name[0] == "U":
            yield f"K{name} down", partial(on_mesh, mesh, spin=-2)
        if name in ("RHF", "UHF", "GHF", "RKS", "UKS"):  # PySCF's KGHF cannot take the irreps of a symmorphic cell
            yield f"K{name} symmetry", partial(on_reduced_mesh, mesh, (3, 3, 1), symmorphic=name != "GHF")
        if name in ("RHF", "UHF", "RKS", "UKS"):
            yield f"K{name} irreps", partial(on_reduced_mesh, mesh, time_reversal=False)
            yield f"K{name} smearing", lambda cls=mesh: on_mesh(cls).smearing(sigma=0.3)
    for cls in (pbc_df.GDF, pbc_df.RSGDF, pbc_df.MDF, pbc_df.AFTDF):
        yield f"KRHF {cls.__name__}", lambda cls=cls: with_fitting(on_mesh(pbc_scf.KRHF, (2, 1, 1)), cls)
    for exxdiv in (None, "vcut_sph", "vcut_ws"):
        yield f"KRHF exxdiv {exxdiv}", lambda exxdiv=exxdiv: on_mesh(pbc_scf.KRHF, (2, 1, 1)).set(exxdiv=exxdiv)
    for xc in ("pbe", "tpss", "pbe0", "hse06", ""):
        yield f"KRKS xc={xc!r}", lambda xc=xc: on_mesh(pbc_dft.KRKS, (2, 1, 1)).set(xc=xc)


CASES = dict([*_classes(), *_functionals(), *_decorated(), *_options(), *_periodic()]) | {
    "omega": lambda: rks("camb3lyp").set(omega=0.2),
    "functional by define_xc_": lambda: rks().define_xc_("0.2*hf+0.8*b88,lyp", "GGA", hyb=0.2),
    "GKS noncollinear": lambda: coarse(dft.GKS(cation())).set(collinear="ncol"),
    "GHF density_fit": lambda: scf.GHF(cation()).density_fit(),
    "GHF x2c1e": lambda: scf.GHF(molecule()).x2c1e(),
    "GKS x2c1e": lambda: coarse(dft.GKS(molecule())).x2c1e(),
    "GHF spin-orbit ECP": lambda: scf.GHF(molecule("Na 0 0 0; Na 0 0 3", basis="crenbl", ecp="crenbl")).set(
        with_soc=True
    ),
    "spinor X2C": lambda: scf.X2C(molecule(basis="sto-3g")),
    "spinor X2C KS": lambda: coarse(dft.X2C(hydrogen())),
    "RKS+U": lambda: coarse(rkspu.RKSpU(molecule(), U_idx=["O 2p"], U_val=[4.0])),
    "UKS+U": lambda: coarse(ukspu.UKSpU(cation(), U_idx=["O 2p"], U_val=[4.0])),
    "ddPCM": lambda: solvent.ddPCM(rhf()),
    "SMD": lambda: rhf().SMD(),
    "COSX": lambda: rks("b3lyp").COSX(),
    "COSX range-separated": lambda: having(rks("camb3lyp").COSX(), "with_df", grids_level_i=0, grids_level_f=1),
    "SGX unfitted": lambda: having(sgx.sgx_fit(rhf()), "with_df", fit_ovlp=False, grids_level_f=0),
    "PCM density_fit x2c": lambda: rks().density_fit().x2c().PCM(),
    "PCM one electron": lambda: scf.UHF(hydrogen(charge=1, spin=1)).PCM(),
    "PCM smearing": lambda: rhf().smearing(sigma=0.1).PCM(),
    "smearing fix_spin": lambda: uks().smearing(sigma=0.05, fix_spin=True),
    "smearing from ROHF": lambda: scf.ROHF(cation()).smearing(sigma=0.1),
    "smearing of no width": lambda: rhf().smearing(sigma=0),
    "smeared bare potential": lambda: with_bare_potential(rhf().smearing(sigma=0.1)),
    "irrep_nelec RHF": lambda: rhf(symmetry=True).set(irrep_nelec={"A1": 8, "B1": 0}),
    "irrep_nelec ROHF": lambda: scf.ROHF(cation(symmetry=True)).set(irrep_nelec={"B2": (1, 0)}),
    "irrep_nelec UHF": lambda: scf.UHF(cation(symmetry=True)).set(irrep_nelec={"B2": (1, 0)}),
    "nelec UHF": lambda: scf.UHF(molecule()).set(nelec=(6, 4)),
    "nelec ROHF": lambda: scf.ROHF(molecule()).set(nelec=(6, 4)),
    "to_uks": lambda: rks().to_uks(),
    "to_ghf": lambda: rhf().run().to_ghf(),
    "scanner": lambda: rhf().as_scanner(),
    "loose screening": lambda: rhf().set(max_memory=0, direct_scf_tol=1e-7),
    "dynamic_level_shift": lambda: addons.dynamic_level_shift_(rhf()),
    "remove_linear_dep": lambda: addons.remove_linear_dep_(rhf(atom="He 0 0 0; ghost-He 0 0 0.0005")),
    "Hubbard RHF": partial(hubbard, scf.RHF),
    "Hubbard UHF": partial(hubbard, scf.UHF),
    "subclass that watches get_occ": lambda: Watched(cation()),
    "one k-point": lambda: pbc_scf.RHF(crystal(), kpt=np.array([0.1, 0.2, 0.0])),
    "Gamma smearing": lambda: pbc_dft.RKS(crystal()).smearing(sigma=0.3),
    "Gamma multigrid": lambda: pbc_dft.RKS(crystal(pseudo="gth-pade")).multigrid_numint(),
    "KRKS multigrid": lambda: on_mesh(pbc_dft.KRKS, pseudo="gth-pade").multigrid_numint(),
    "KRKS density_fit": lambda: coarse(on_mesh(pbc_dft.KRKS, (2, 1, 1)).density_fit()),
    "KRKS+U": lambda: on_mesh(partial(pbc_dft.KRKSpU, U_idx=["He 1s"], U_val=[2.0])),
    "KUKS+U": lambda: on_mesh(partial(pbc_dft.KUKSpU, U_idx=["He 1s"], U_val=[2.0])),
    "KRHF range-separated J and K": lambda: on_mesh(pbc_scf.KRHF, (2, 1, 1)).jk_method("RS"),
    "KRHF sfx2c1e": lambda: on_mesh(pbc_scf.KRHF, (2, 1, 1)).sfx2c1e(),
    "KRHF newton": lambda: on_mesh(pbc_scf.KRHF, (2, 1, 1)).newton(),
    "KRHF slab": lambda: on_mesh(pbc_scf.KRHF, (2, 1, 1), dimension=2, a=np.diag([2, 2, 6.0])).density_fit(),
    "KUKS smearing fix_spin": lambda: on_mesh(pbc_dft.KUKS, spin=2).smearing(sigma=0.1, fix_spin=True),
    "KRKS smearing symmetry": lambda: on_reduced_mesh(pbc_dft.KRKS).smearing(sigma=0.3),
    "KRKS smearing irreps": lambda: on_reduced_mesh(pbc_dft.KRKS, time_reversal=False).smearing(sigma=0.3),
}

# Each with a part of the message that must name its cause.
REFUSED = {
    "DHF": (lambda: scf.DHF(hydrogen()), "four-component"),
    "DKS": (lambda: dft.DKS(hydrogen()), "four-component"),
    "frac_occ": (lambda: addons.frac_occ(rhf()), "get_occ"),
    "dynamic_occ": (lambda: addons.dynamic_occ(rhf()), "get_occ"),
    "float_occ": (lambda: addons.float_occ(scf.UHF(cation())), "get_occ"),
    "mom_occ": (with_maximum_overlap, "get_occ"),
    "subclass that changes get_occ": (lambda: Excited(molecule()), "get_occ"),
    "spherical atom": (lambda: atom_hf.AtomSphAverageRHF(molecule("C 0 0 0")), "get_occ"),
    "smearing mu0": (lambda: rhf().smearing(sigma=0.1, mu0=0.0), "mu0"),
    "potential without energy": (partial(rks, "gga_x_lb,"), "no energy"),
    "Laplacian": (partial(rks, "mgga_x_br89,"), "Laplacian"),
    "unknown dispersion": (partial(rks, "wb97x-d"), "dispersion"),
    "RHF odd count": (lambda: scf.hf.RHF(cation()), "8 of the 9 electrons"),
    "KRKS odd count": (partial(on_mesh, pbc_dft.KRKS, atom="H 0 0 0"), "smearing"),
    "KRHF open degenerate level": (partial(on_reduced_mesh, pbc_scf.KRHF, charge=-2), "symmetry"),
}

_CORRECTED = {
    "D3 by name": partial(rks, "b3lyp-d3bj"),
    "D4 by disp": lambda: rhf().set(disp="d4"),
    "composite": partial(rks, "b97-3c"),
}
if importlib.util.find_spec("pyscf.dispersion"):
    CASES |= _CORRECTED
    REFUSED["smeared D3"] = lambda: rks("pbe-d3bj").smearing(sigma=0.1), "smearing"
else:
    REFUSED |= {name: (build, "pip install pyscf-dispersion") for name, build in _CORRECTED.items()}

"""An exported FMU under FMPy, against the Python controller."""

import copy
import ctypes
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import scheduled_arm as arm
from fmpy import fmi2
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import optihold as oh
from optihold.embedding.fmu_description import model_description

H = arm.problem.h
OUTPUTS = ("tau", "theta_estimate", "omega_estimate", "m_estimate")


@pytest.fixture(scope="module")
def blank():
    noises = {"process_noise": [1e-8, 1e-6, 1e-3], "measurement_noise": 1e-6}
    return arm.problem.controller(estimator=oh.Estimator([arm.theta], estimate=[arm.m], **noises))


@pytest.fixture
def controller(blank):
    return copy.copy(blank)


@pytest.fixture(scope="module")
def exported(blank, tmp_path_factory):
    return str(blank.export_fmu(tmp_path_factory.mktemp("fmu") / "new" / "an arm.fmu", name="arm"))


@pytest.fixture(scope="module")
def unpacked(exported, tmp_path_factory):
    return Path(fmpy.extract(exported, tmp_path_factory.mktemp("unpacked")))


class Slave:
    """An instance, with its variables by name and what it has logged."""

    def __init__(self, folder, start=0.0, guid=None):
        description = fmpy.read_model_description(folder, validate=False)
        self.references = {it.name: it.valueReference for it in description.modelVariables}
        self.fmu = fmi2.FMU2Slave(
            guid=guid or description.guid, unzipDirectory=str(folder), modelIdentifier="arm"
        )
        self.log, self.callbacks = [], fmi2.fmi2CallbackFunctions()
        self.callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
            lambda *arguments: self.log.append(arguments[-1].decode())
        )
        self.fmu.instantiate(callbacks=self.callbacks)
        self.begin(start)

    def begin(self, start):
        self.time = start
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, **values):
        self.fmu.setReal([self.references[name] for name in values], [*values.values()])

    def get(self):
        return self.fmu.getReal([self.references[name] for name in OUTPUTS])

    def step(self, length=H):
        self.fmu.doStep(self.time, length)
        self.time += length


def assert_shows(slave, controller, u):
    expected = [*u, *controller.state, controller.parameters["m"]]
    assert_allclose(slave.get(), expected, rtol=1e-8, atol=1e-8)
    assert slave.fmu.getInteger([slave.references["status"]]) == [controller.status]


def swing(time):
    return 1 + 0.2 * np.cos(3 * time)


def test_it_is_valid_and_lists_its_signals(exported):
    assert validate_fmu(exported) == []
    description = fmpy.read_model_description(exported)
    variables = description.modelVariables
    inputs = {it.name: float(it.start) for it in variables if it.causality == "input"}
    assert inputs == {"theta": 1, "target": 1, "friction": 0.1}
    assert {it.name for it in variables if it.causality == "output"} == {*OUTPUTS, "status"}
    assert float(description.defaultExperiment.stepSize) == H
    assert fmpy.supported_platforms(exported) == ["c-code", fmpy.platform]


@pytest.mark.parametrize("reads_first", [True, False])
def test_a_closed_loop_has_no_delay_and_no_offset(unpacked, controller, reads_first):
    def heavier(_, x, tau):
        return [x[1], (tau - 5 * 1.15 * np.sin(x[0]) - 0.1 * x[1]) / (1.15 / 4)]

    slave, x = Slave(unpacked), [0.7, 0]
    for k in range(100):
        target = 1.0 if k < 20 else 1.3
        slave.set(theta=x[0], target=target)
        if not reads_first:
            slave.step()
        assert_shows(slave, controller, controller.step(x[:1], {"target": target}))
        x = solve_ivp(heavier, (0, H), x, args=slave.get()[:1], rtol=1e-9, atol=1e-12).y[:, -1]
        if reads_first:
            slave.step()
    assert_allclose([*x, slave.get()[-1]], [1.3, 0, 1.15], atol=1e-5)
    assert slave.log == []


@pytest.mark.parametrize("start", [0, -0.73, 86400.017])
@pytest.mark.parametrize("tenths", [[1], [10], [3], [7], [25], [30], [1, 9, 4, 0, 17, 9]])
@pytest.mark.parametrize("reads_first", [True, False])
def test_each_sample_counts_once_whatever_the_steps(
    unpacked, controller, start, tenths, reads_first
):
    slave, now = Slave(unpacked, start), 0
    for length in np.resize(tenths, 36):
        y = swing(now * H / 10)
        slave.set(theta=y)
        due = [tick for tick in range(now, now + length) if tick % 10 == 0]
        if reads_first and now in due:
            assert_shows(slave, controller, u := controller.step_quietly([y]))
            due.remove(now)
        slave.step(length * H / 10)
        for _ in due:
            u = controller.step_quietly([y])
        if length:
            assert_shows(slave, controller, u)
        now += length
    assert sum("spans several samples" in line for line in slave.log) == (max(tenths) > 10)


def test_reading_again_and_again_leaves_no_trace(unpacked, controller):
    slave = Slave(unpacked)
    for k in range(5):
        for y in (0.3, np.nan, swing(k * H)):
            slave.set(theta=y)
            twin = copy.copy(controller)
            assert_shows(slave, twin, twin.step_quietly([y]))
        slave.set(theta=1.1)
        slave.step()
        assert_shows(slave, controller, controller.step([1.1]))
    assert slave.log == []


def test_instances_saved_states_and_resets_are_independent(unpacked):
    def run(slave, periods):
        seen = []
        for k in periods:
            slave.set(theta=swing(k * H))
            seen.append(slave.get())
            slave.step()
        return seen

    first, second = Slave(unpacked), Slave(unpacked, start=5)
    second.set(target=0.4)
    head, _ = run(first, range(3)), run(second, range(7))
    first.set(theta=0.2)
    first.get()
    saved, time = first.fmu.getFMUstate(), first.time
    tail = run(first, range(3, 6))
    for slave in (first, second):
        slave.fmu.setFMUstate(saved)
        slave.time = time
        assert_allclose(run(slave, range(3, 6)), tail, rtol=1e-12)
    first.fmu.freeFMUstate(saved)
    second.set(target=0.4)
    second.fmu.terminate()
    second.fmu.reset()
    second.begin(2)
    assert run(second, range(3)) == head
    second.fmu.freeInstance()


def test_a_missing_measurement_is_reported_once(unpacked, controller):
    slave = Slave(unpacked)
    for y in (0.9, np.nan, np.nan, 0.95):
        slave.set(theta=y)
        slave.step()
        assert_shows(slave, controller, controller.step_quietly([y]))
    assert slave.log.count(f"At time 0.1: {oh.Status.BAD_MEASUREMENT.meaning}") == 1
    assert all(line.startswith("At time 0.1: ") for line in slave.log)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.fmu.doStep(0.5, H), "begins at time 0.5, and the FMU is at 0"),
        (lambda it: it.step(-H), "finite and not negative"),
        (lambda it: it.step(np.inf), "finite and not negative"),
        (lambda it: it.set(tau=1), "No real input has the value reference 4"),
        (lambda it: it.fmu.getReal([99]), "No real has the value reference 99"),
        (lambda it: it.fmu.getBoolean([0]), "No Boolean"),
        (lambda it: it.begin(1), "Call fmi2Reset"),
        (lambda it: (it.fmu.reset(), it.step()), "after initialisation"),
    ],
)
def test_a_wrong_call_is_an_error_with_its_reason(unpacked, call, message):
    slave = Slave(unpacked)
    with pytest.raises(FMICallException):
        call(slave)
    assert message in slave.log[-1]


def test_another_description_is_refused(unpacked):
    with pytest.raises(Exception, match="instantiate"):
        Slave(unpacked, guid="{0}")


def test_fmpy_simulates_it_with_a_tuned_setpoint(exported, controller):
    result = fmpy.simulate_fmu(exported, stop_time=3 * H, start_values={"target": 1.2})
    inputs = [controller.step([1], {"target": 1.2})[0] for _ in range(3)]
    assert_allclose(result["tau"], [inputs[0], *inputs], rtol=1e-8)


def test_the_binary_needs_no_wide_vectors_and_shows_only_fmi(unpacked):
    (binary,) = unpacked.glob("binaries/*/arm.*")
    assert "%ymm" not in subprocess.check_output(["objdump", "-d", binary], text=True)
    assert not hasattr(ctypes.CDLL(str(binary)), "arm_step")


def test_the_sources_compile_by_themselves(exported, controller, tmp_path):
    with zipfile.ZipFile(exported) as archive:
        archive.extractall(tmp_path, [it for it in archive.namelist() if "binaries/" not in it])
    (listed,) = fmpy.read_model_description(tmp_path).buildConfigurations[0].sourceFileSets
    binary = tmp_path / "binaries" / fmpy.platform / f"arm{fmpy.sharedLibraryExtension}"
    binary.parent.mkdir(parents=True)
    strict, sources = ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror"], tmp_path / "sources"
    command = [*strict, "-DOH_PORTABLE", "-shared", "-fPIC", *listed.sourceFiles, "-lm"]
    subprocess.run([*command, "-o", binary], cwd=sources, check=True)
    slave = Slave(tmp_path)
    slave.set(theta=0.8)
    assert_shows(slave, controller, controller.step([0.8]))

    # With the standard's header, any function whose type differs from the standard's is an error.
    standard = f"-I{Path(fmpy.__file__).with_name('c-code')}"
    for flag, symbol in ((standard, "fmi2DoStep"), ("-DFMI2_FUNCTION_PREFIX=a_", "a_fmi2DoStep")):
        command = [*strict, "-pedantic", flag, "-S", "-o", "-", "arm_fmu.c"]
        assert f"{symbol}:" in subprocess.check_output(command, cwd=sources, text=True)


def test_any_names_stay_text_and_become_unique(blank, tmp_path):
    given = ('a<b & "c"', "θ", "time", "tau", "tau_2", "status", "x\ny\0", "x\ty\1", " ")
    recipe = blank.recipe._replace(measurement_names=given)
    path = tmp_path / "modelDescription.xml"
    path.write_bytes(model_description(recipe, "arm", "{0}", [0.0] * 12, ["arm.c"]))
    assert validate_fmu(str(tmp_path)) == []
    assert [it.name for it in fmpy.read_model_description(tmp_path).modelVariables][:13] == [
        *('a<b & "c"', "θ", "time_2", "tau", "tau_2", "status", "x_y_", "x_y__2", "_"),
        *("target", "friction", "tau_3", "status_2"),
    ]


def test_a_bad_name_or_path_is_refused_and_nothing_is_written(blank, tmp_path):
    with pytest.raises(oh.InputError, match="cannot name a C function"):
        blank.export_fmu(tmp_path / "a.fmu", name="../a")
    with pytest.raises(oh.OptiholdError, match="Cannot write"):
        blank.export_fmu(Path(__file__) / "a.fmu")
    assert not any(tmp_path.iterdir())

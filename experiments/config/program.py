"""The description of a user's command or sweep program, checked before anything runs."""

import os
import shlex
import shutil
from pathlib import Path
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.schema import Config
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Choice, Int, Parameter
from thalweg.trainables.user.output.report_lines import PatternMetric
from thalweg.trainables.user.process.arguments import (
    FIELD,
    MACRO,
    MACROS,
    PARAMETER_MACROS,
    VARIABLE,
    switch_in,
    truth_of,
)

_OWN_FIELDS = ("seed", "checkpoint_dir")
_SHELL_WORDS = ("|", "||", "&&", ">", ">>", "2>", "2>&1")


def _arguments(config: Config) -> list[str]:
    try:
        arguments = config.command if isinstance(config.command, list) else shlex.split(str(config.command))
    except ValueError as error:
        raise InputError(f"The command cannot be split into arguments ({error}). Check its quotes.") from None
    if not arguments:
        raise InputError("The command is empty. Write it like command='./train --lr {lr}'.")
    return list(map(str, arguments))


def _check_program(arguments: list[str], is_sweep: bool) -> None:
    words = arguments[1:] if arguments[0] == "${env}" else arguments
    program = next((word for word in words if "=" not in word or words is arguments), "")
    if "{" not in program and shutil.which(program) is None:
        hint = "Put env before a variable, as in env A=1 ./train." if "=" in program else "Check the command."
        raise InputError(f"The program '{program}' was not found or is not executable. {hint}")
    script = next((word for word in words if word.endswith(".py")), "")
    if is_sweep and not set(script) & set("{= ") and not Path(script).exists():
        raise InputError(f"The sweep's program {script} does not exist. Run from its folder.")


def _check_switch(argument: str, parameter: Parameter) -> None:
    values = parameter.values if isinstance(parameter, Choice) else [None]
    if isinstance(parameter, Int):
        values = [parameter.low, parameter.high]
    if any(truth_of(value) is None for value in values):
        raise InputError(f"{argument} is a switch, so its parameter must be [true, false], not {parameter.describe()}.")


def _check_format(name: str, spec: str, parameter: Parameter) -> None:
    example = 1 if isinstance(parameter, Int) else 1.0
    try:
        for value in parameter.values if isinstance(parameter, Choice) else [example]:
            format(value, spec)
    except TypeError, ValueError:
        raise InputError(f"The values of '{name}' cannot be written as {{{name}:{spec}}}. Drop the format.") from None


def _named_parameters(arguments: list[str], space: Space) -> set[str]:
    """Those that the command's braces name. Refuses a name that is not in the space."""
    parameters, named = space.parameters, set()
    for argument in arguments:
        switch = switch_in(argument, parameters)
        for name, spec in [(switch.name, "")] if switch else FIELD.findall(argument):
            if name in parameters:
                named.add(name)
                if switch:
                    _check_switch(argument, parameters[name])
                elif spec:
                    _check_format(name, spec, parameters[name])
            elif switch or (name not in _OWN_FIELDS and not spec):
                raise unknown("parameter in the command:", name, [*parameters, *_OWN_FIELDS])
    return named


def _names_a_parameter(argument: str, space: Space) -> bool:
    """An agent leaves braces alone, so in a sweep's command they are ours only if this holds for one of them."""
    switch = switch_in(argument, space.parameters)
    names = [switch.name] if switch else [name for name, _ in FIELD.findall(argument)]
    return any(name in (*space.parameters, *_OWN_FIELDS) for name in names)


def _unpassed(arguments: list[str], space: Space, has_fields: bool) -> list[str]:
    named = _named_parameters(arguments, space) if has_fields else set()
    if any(f"${{{macro}}}" in arguments for macro in PARAMETER_MACROS):
        return []
    return [name for name in space.parameters if name not in named]


def _optional(arguments: list[str], space: Space) -> list[str]:
    """The parameters that are a whole argument, and choose between flags and nothing: ["--nesterov", ""]."""
    names = []
    for name, parameter in space.parameters.items():
        if isinstance(parameter, Choice) and f"{{{name}}}" in arguments:
            flags = [value for value in parameter.values if value not in ("", None)]
            are_flags = all(isinstance(flag, str) and flag.startswith("-") for flag in flags)
            if are_flags and 0 < len(flags) < len(parameter.values):
                names.append(name)
    return names


def _notes_on(arguments: list[str], is_agents: bool) -> list[str]:
    notes = []
    for argument in arguments:
        for variable in VARIABLE.findall(argument):
            if variable not in os.environ:
                notes.append(f"${{envvar:{variable}}} is not set, so the program gets the word {variable}.")
        whole = MACRO.fullmatch(argument)
        if whole and is_agents and whole[1] not in MACROS and not VARIABLE.fullmatch(argument):
            raise unknown("macro in the sweep's command:", whole[1], [*MACROS, "program", "envvar:NAME"])
        if not whole and (inside := [name for name in MACRO.findall(argument) if name in MACROS]):
            notes.append(f"${{{inside[0]}}} is not replaced in '{argument}'. It has to be a whole argument.")
    if words := [word for word in arguments if word in _SHELL_WORDS]:
        notes.append(f"No shell runs the command, so the program gets '{words[0]}' as an argument. Use sh -c '...'.")
    return notes


def _check_several_objectives(config: Config) -> None:
    if config.sweep:
        raise InputError("A sweep has one metric. For several, give command= and a space file, and print each.")
    if config.metric is None or config.metric_pattern:
        raise InputError("A program's objectives are found by name. Give metric=[a,b], and no metric_pattern.")


def describe_program(config: Config, space: Space) -> dict[str, Any]:
    """Also adds warnings to `config.notes`."""
    arguments = _arguments(config)
    if isinstance(config.mode, list):
        _check_several_objectives(config)
    from_file = config.sweep_options
    is_agents = arguments == from_file.get("command")
    has_fields = not is_agents or any(_names_a_parameter(argument, space) for argument in arguments)
    unpassed = _unpassed(arguments, space, has_fields)
    _check_program(arguments, config.sweep)
    if config.metric_pattern:
        PatternMetric(config.metric_pattern)
    config.notes += _notes_on(arguments, is_agents)
    if unpassed and not config.sweep:
        config.notes.append(
            f"Warning: the command never passes {', '.join(unpassed)} to the program, so the best value means nothing. "
            f"Add {{{unpassed[0]}}} to the command, or take it out of the space."
        )
    agent = {key: from_file.get(key) for key in ("project", "entity", "paths")}
    agent |= {"name": config.name, "mode": config.mode, "fields": has_fields, "unpassed": unpassed}
    calling: dict[str, Any] = {"optional": _optional(arguments, space) or None, "agent": agent if from_file else None}
    if config.resume:  # a run calls its program in one way to its end
        header = Record.read(Path(config.resume)).header
        stored, stored_space = header.get("trainable", {}), header["space"]
        optional, calling = calling["optional"], {key: stored.get(key) for key in calling}
        if config.revise and space.describe() != stored_space:  # but for what follows from the space
            passing = {key: agent[key] for key in ("fields", "unpassed")}
            calling = {"optional": optional, "agent": calling["agent"] and calling["agent"] | passing}
    if config.sweep and config.tracker.mode == "offline":
        calling["wandb_mode"] = "offline"
    return {
        "_target_": "thalweg.trainables.user.command.Command",
        "arguments": arguments,
        "metric": config.metric,
        "sweep": config.sweep,
        "timeout": config.trial_timeout,
        "pattern": config.metric_pattern,
        **calling,
    }

"""What a container of each recipe runs, as read from the recipe itself."""

from dataclasses import dataclass
from pathlib import Path

import yaml

RECIPES: Path = Path(__file__).parents[2] / "examples" / "deploy"


@dataclass
class Container:
    hostname: str
    # What the name service has for it while it runs.
    names: list[str]
    command: list[str]
    environment: dict[str, str]
    data_at: str
    secrets_at: str


def compose() -> list[Container]:
    services = yaml.safe_load((RECIPES / "compose.yaml").read_text())["services"]
    containers: list[Container] = []
    for name, service in services.items():
        data_at, secrets_at = (volume.split(":")[1] for volume in service["volumes"])
        command = [word.replace("$$", "$") for word in service["command"]]
        containers.append(
            Container(service["hostname"], [name], command, service["environment"], data_at, secrets_at)
        )
    return containers


def stateful_set(more: int) -> list[Container]:
    """Its pods, and so many more as it would get by scaling."""
    documents = yaml.safe_load_all((RECIPES / "statefulset.yaml").read_text())
    found = next(document for document in documents if document["kind"] == "StatefulSet")
    service, spec = found["spec"]["serviceName"], found["spec"]["template"]["spec"]["containers"][0]
    data_at, secrets_at = (mount["mountPath"] for mount in spec["volumeMounts"])
    containers: list[Container] = []
    for number in range(found["spec"]["replicas"] + more):
        pod = f"{found['metadata']['name']}-{number}"
        environment = {variable["name"]: variable.get("value", pod) for variable in spec["env"]}
        command = [word.replace("$(POD)", pod) for word in spec["command"]]
        containers.append(
            Container(pod, [f"{pod}.{service}", service], command, environment, data_at, secrets_at)
        )
    return containers

"""An OPC UA server as strict as a PLC's, which shares no code with flowmod, and a cable to it."""

import asyncio
import threading
import time
from contextlib import suppress

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

PASSWORD = "wässer-42"
NODES_PER_CALL = 4
TAGS = {"Flow": "Float", "Setpoint": "Float", "Outlet": "Float", "Whole": "Int16", "Remote": "Boolean",
        "Beat": "UInt16", "Toggle": "Boolean", "State": "Byte", "Label": "String"}  # fmt: skip
READ_ONLY = ("Flow", "Outlet", "Remote")
BLANK = {"Float": 0.0, "Boolean": True, "String": "text"}


class Plc:
    """Runs on a thread. Every tag is in namespace 2 and again in 3, whose URIs can be swapped."""

    def __init__(self, folder):
        self.certificate = folder / "plc.der"
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.reset_lists()
        self._call(self._start(folder))

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    async def _start(self, folder):
        key = cert_gen.generate_private_key()
        names = [x509.UniformResourceIdentifier("urn:plc:server"), x509.DNSName("localhost")]
        made = cert_gen.generate_self_signed_app_certificate(key, "plc", {}, names, [], 30)
        self.certificate.write_bytes(made.public_bytes(Encoding.DER))
        (folder / "plc.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
        self.server = server = Server(user_manager=self)
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await server.set_application_uri("urn:plc:server")
        await server.load_certificate(self.certificate)
        await server.load_private_key(folder / "plc.pem")
        kinds = ua.SecurityPolicyType
        server.set_security_policy([kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt])
        server.set_certificate_validator(self._check_client)
        for uri in ("urn:plc", "urn:other"):
            index = await server.register_namespace(uri)
            parent = await server.nodes.objects.add_object(index, uri.removeprefix("urn:"))
            for name, kind in TAGS.items():
                value = ua.Variant(BLANK.get(kind, 0), ua.VariantType[kind])
                node = await parent.add_variable(ua.NodeId(name, index), name, value)
                await node.set_writable(name not in READ_ONLY)
        unit = ua.EUInformation(DisplayName=ua.LocalizedText("m³/h"))
        await server.get_node("ns=2;s=Flow").add_property(ua.NodeId(9000, 2), "0:EngineeringUnits", unit)
        for limit in ("Read", "Write"):
            node = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{limit}")
            await server.get_node(node).write_value(ua.Variant(NODES_PER_CALL, ua.VariantType.UInt32))
        self._be_strict(server.iserver.attribute_service)
        await server.start()
        self.port = server.bserver.port
        self.endpoint = f"opc.tcp://127.0.0.1:{self.port}"

    def _be_strict(self, service):
        read, write = service.read, service.write

        def strict_read(params):
            if len(params.NodesToRead) > NODES_PER_CALL:
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)
            return read(params)

        async def strict_write(params, user):
            if user.role == UserRole.Admin:
                return await write(params, user)
            if len(params.NodesToWrite) > NODES_PER_CALL:
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)
            if any(item.Value.SourceTimestamp or item.Value.ServerTimestamp for item in params.NodesToWrite):
                return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)] * len(params.NodesToWrite)
            statuses = await write(params, user)
            for item, status in zip(params.NodesToWrite, statuses, strict=True):
                if status.is_good():
                    self.writes.append((item.NodeId.to_string(), item.Value.Value.Value))
            return statuses

        service.read, service.write = strict_read, strict_write

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append((username, certificate))
        is_right = username is None or (username, password) == ("scada", PASSWORD)
        return User(role=UserRole.User) if is_right else None

    async def _check_client(self, certificate, description):
        if certificate.public_bytes(Encoding.DER) not in self.trusted:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    def reset_lists(self):
        self.writes, self.logins, self.trusted = [], [], []

    def reset(self):
        self.reset_lists()
        self.swap_namespaces(False)
        for name, value in {
            "Flow": 108.0,
            "Setpoint": 3.0,
            "Outlet": 3.0,
            "Whole": 300,
            "Remote": True,
        }.items():
            self.set(name, value)
            self.set(name, value, index=3)

    def set(self, name, value, status="Good", index=2):
        data = ua.DataValue(
            ua.Variant(value, ua.VariantType[TAGS[name]]), ua.StatusCode(getattr(ua.StatusCodes, status))
        )
        self._call(self.server.write_attribute_value(ua.NodeId(name, index), data))

    def get(self, name, index=2):
        return self._call(self.server.get_node(ua.NodeId(name, index)).read_value())

    def written(self, name, index=2):
        return [value for node, value in self.writes if node == f"ns={index};s={name}"]

    def swap_namespaces(self, swapped=True):
        node, uris = self.server.nodes.namespace_array, ["urn:plc", "urn:other"]
        self._call(node.write_value([*self._call(node.read_value())[:2], *uris[:: -1 if swapped else 1]]))

    @property
    def connections(self):
        return len(self.server.bserver.clients)

    def close(self):
        self._call(self.server.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Cable:
    """A relay to the PLC that can be cut, slowed or made to hang. Use with `async with`."""

    def __init__(self, plc):
        self._port, self._ends, self._tasks = plc.port, [], []
        self.is_cut, self.delay_s, self.attempts, self.traffic = False, 0.0, [], b""
        self.flowing = asyncio.Event()
        self.flowing.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.endpoint = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        self.flowing.set()
        await asyncio.gather(*self._tasks)

    def cut(self):
        self.is_cut = True
        for end in self._ends:
            end.close()

    async def _relay(self, reader, writer):
        self._tasks.append(asyncio.current_task())
        self.attempts.append(time.monotonic())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._ends += [writer, far_writer]
        if self.is_cut:
            self.cut()
        await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))

    async def _pass(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await self.flowing.wait()
                await asyncio.sleep(self.delay_s)
                self.traffic += data
                writer.write(data)
        writer.close()

"""A service in use, whose slots a test moves from backend to backend."""
from balancer_frames import framed


class Handover:
    """Starts with every slot on `old`. Flows keep the first config, whose options do not change."""

    def __init__(self, rig, service, used=True):
        self.rig = rig
        self.old, self.new, self.third = service.backends[:3]
        self.service = service.only(self.old)
        self.flows = self.service.flows()
        rig.start(self.service)
        self.before = next(self.flows)
        if used:
            self.expect(self.before, "S A", self.old)

    def change(self, service, *flags):
        self.service = service
        return self.rig.change(service, flags=flags)

    def move(self, backend):
        """Drains all the others."""
        self.change(self.service.only(backend))
        return self

    def delete(self, backend):
        self.change(self.service.but(
            backends=tuple(other for other in self.service.backends if other != backend)))

    def expect(self, flow, flags, backend, **options):
        """Sends a packet for each word of `flags`. UDP has no flags, but counts the words."""
        for word in flags.split():
            self.rig.assert_forwards(flow, flow.packet(word), backend, **options)

    def open(self, backend, flow=None):
        flow = flow or next(self.flows)
        self.expect(flow, "S A", backend)
        return flow

    def reaches(self, flow, flags="A"):
        """The backend that a packet goes to, for polling."""
        before = self.rig.counters()
        self.rig.run(framed(flow.packet(flags), flow.family))
        return next(name[1] for name, value in self.rig.counters().items()
                    if isinstance(name, tuple) and value != before[name])

    def neighbours(self, flow):
        """Other flows of the same slot."""
        return self.service.flows(lambda other: other.slot == flow.slot and
                                  (other.client, other.sport) != (flow.client, flow.sport))

    def status(self, key="handover_slots"):
        return self.rig.daemon.service(self.service.name)[key]

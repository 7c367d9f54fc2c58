"""Every piece of a datagram reaches the backend of the whole one, or a counter says why not."""
from itertools import chain

from scapy.layers.inet import IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop

from balancer_frames import ELSEWHERE, FAMILIES, HEADER, SHAPES, TAGS, Service, each, filler, framed
from bpf import XDP_DROP

UDP_FAMILIES = [service.udp() for service in FAMILIES]


def on_different_backends(service):
    """Two flows of one client."""
    first = service.flow()
    return first, next(flow for flow in (first.but(sport=port) for port in range(2000, 3000))
                       if service.owner(flow) != service.owner(first))


def renumbered(pieces, like):
    """The pieces, with the id of another datagram."""
    for piece in pieces:
        piece.id = like[0].id
    return pieces


@each(SHAPES)
def test_pieces_follow_the_first_in_any_order(balancer, service):
    balancer.serve(service, service.udp())
    for flow in service.flow(1), service.udp().flow(2):
        first, middle, last = flow.pieces()
        for piece, tags in (first, ()), (last, TAGS["802.1Q"]), (middle, ()), (last, ()):
            balancer.assert_forwards(flow, piece, tags=tags)


@each(SHAPES)
def test_with_hash_source_the_first_may_come_last(balancer, service):
    flow = service.udp().having(hash="source").flow()
    balancer.serve(flow.service)
    for piece in reversed(flow.pieces()):
        balancer.assert_forwards(flow, piece)


@each(UDP_FAMILIES)
def test_a_piece_before_the_first_is_counted(balancer, service):
    balancer.serve(service)
    flow = service.flow()
    first, middle, last = flow.pieces()
    balancer.assert_drops(framed(last, flow.family), "fragment_out_of_order")
    balancer.assert_forwards(flow, first)
    balancer.assert_forwards(flow, middle)


@each(UDP_FAMILIES)
def test_hash_source_is_no_help_where_the_vip_has_two_services(balancer, service):
    flow = service.having(hash="source").flow()
    balancer.serve(flow.service, flow.service.but(name="other", port=54))
    balancer.assert_drops(framed(flow.pieces()[1], flow.family), "fragment_out_of_order")


@each(UDP_FAMILIES)
def test_datagrams_are_told_apart_by_id_and_by_client(balancer, service):
    balancer.serve(service)
    one, other = on_different_backends(service)
    stranger = next(service.flows(lambda flow: service.owner(flow) != service.owner(one)))
    pieces = one.pieces()
    datagrams = [(one, pieces), (other, other.pieces()),
                 (stranger, renumbered(stranger.pieces(), like=pieces))]
    for number in range(3):
        for flow, pieces in datagrams:
            balancer.assert_forwards(flow, pieces[number])


def test_ipv4_datagrams_are_told_apart_by_protocol(balancer):
    web, dns = Service().flow(), Service().udp().flow()
    balancer.serve(web.service, dns.service)
    tcp = web.pieces()
    udp = renumbered(dns.pieces(), like=tcp)
    for flow, piece in (web, tcp[0]), (dns, udp[0]), (web, tcp[1]), (dns, udp[1]):
        balancer.assert_forwards(flow, piece)


@each(UDP_FAMILIES)
def test_an_id_that_comes_round_belongs_to_the_new_datagram(balancer, service):
    balancer.serve(service)
    old, new = on_different_backends(service)
    pieces = old.pieces()
    balancer.assert_forwards(old, pieces[0])
    for piece in renumbered(new.pieces(), like=pieces):
        balancer.assert_forwards(new, piece)


def test_options_and_extension_headers_on_either_side_of_the_cut(balancer):
    v4, v6 = (service.but(name=f"dns{service.family}").flow() for service in UDP_FAMILIES)
    balancer.serve(v4.service, v6.service)
    for piece in v4.pieces(v4.packet(size=200, options=[IPOption_Router_Alert()])):
        balancer.assert_forwards(v4, piece)
    for piece in v6.pieces(v6.ip() / IPv6ExtHdrDestOpt() / v6.l4() / filler(150),
                           before=[IPv6ExtHdrHopByHop()]):
        balancer.assert_forwards(v6, piece)


@each(UDP_FAMILIES)
def test_what_is_not_for_a_service_passes(balancer, service):
    balancer.serve(service)
    other_port, tcp = service.flow(dport=54), service.but(protocol="tcp").flow()
    other_address = service.but(address=ELSEWHERE[service.family]).flow()
    for piece in chain(other_port.pieces(), reversed(tcp.pieces()),
                       reversed(other_address.pieces())):
        balancer.assert_passes(framed(piece, service.family))


@each(UDP_FAMILIES)
def test_the_hosts_own_pass_in_any_order(balancer, service):
    balancer.serve(service)
    with balancer.owning(service):
        for piece in reversed(service.flow(dport=54).pieces()):
            balancer.assert_passes(framed(piece, service.family))
        for piece in service.flow().pieces():
            balancer.assert_forwards(service.flow(), piece)


@each(UDP_FAMILIES)
def test_pieces_that_do_not_fit(balancer, service):
    """RFC 1122, 3.2.2, allows no error about a later IPv4 piece. RFC 4443 has no such rule."""
    balancer.serve(service)
    flow, size = service.flow(), (1500 - HEADER[service.family] - 8) // 8 * 8
    first, middle, _ = flow.pieces(size=size)
    balancer.assert_too_big(flow, first, 1480)
    if service.family == 4:
        balancer.assert_drops(framed(middle, 4), "too_big")
    else:
        balancer.assert_too_big(flow, middle, 1480)


@each(FAMILIES)
def test_a_first_piece_must_hold_the_tcp_header(balancer, service):
    """RFC 1858 and RFC 7112."""
    balancer.serve(service)
    balancer.assert_drops(framed(service.flow().pieces(size=16)[0], service.family), "malformed_l4")


@each(UDP_FAMILIES)
def test_no_piece_goes_to_a_deleted_backend_or_to_the_next_with_its_id(balancer, service):
    flow = service.flow()
    first, middle, last = flow.pieces()
    rest = tuple(backend for backend in service.backends if backend != service.owner(flow))
    balancer.start(service)
    balancer.assert_forwards(flow, first)
    for backends, piece in (rest, middle), ((*rest, "192.0.2.18"), last):
        balancer.change(service.but(backends=backends))
        assert balancer.run(framed(piece, flow.family))[0] == XDP_DROP

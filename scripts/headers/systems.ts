/** For each system: the compiler targets, the headers to read, and the structs to lay out. */
import { words } from './wanted.js';

/** One C file. A system has several where its headers clash with each other. */
export interface Unit {
  readonly includes: readonly string[];
  /** A target to compile it for instead of the system's own. */
  readonly target?: string;
  /** Enumerators, which `#ifdef` cannot see. */
  readonly enumerators?: readonly string[];
  /** Further numbers, each given as a C expression. */
  readonly expressions?: Readonly<Record<string, string>>;
  /** A C type, and the fields wanted from it. */
  readonly structs?: Readonly<Record<string, string>>;
}

export interface System {
  /** Node's name for an architecture, and zig's target for it. */
  readonly targets: Readonly<Record<string, string>>;
  /** Targets with a second C library, whose headers must agree with the first's. */
  readonly alternativeTargets?: Readonly<Record<string, string>>;
  readonly defines: readonly string[];
  /** In the headers, but no option that works here, or a second name for one. They are kept out of `constants`. */
  readonly notOptions: readonly string[];
  /** Options that the C headers lack: a file of zig's standard library, and its name for each. */
  readonly fromZigLibrary?: { readonly file: string; readonly names: Readonly<Record<string, string>> };
  readonly errors: { readonly header: string; readonly pattern: RegExp };
  readonly units: readonly Unit[];
}

const POSIX_INCLUDES = words(`
  sys/types.h sys/socket.h sys/un.h sys/uio.h sys/ioctl.h sys/time.h netinet/in.h net/if.h fcntl.h dlfcn.h
  signal.h time.h poll.h
`);
const POSIX_ERRORS = { header: 'errno.h', pattern: /^E(?!LAST$)[A-Z0-9]+$/ };
const POSIX_EXPRESSIONS = {
  CMSG_DATA_OFFSET: 'CMSG_LEN(0)',
  CMSG_ALIGNMENT: 'CMSG_SPACE(1) - CMSG_SPACE(0)',
};

const COMMON_STRUCTS = {
  'struct sockaddr': 'sa_family',
  'struct sockaddr_storage': '',
  'struct sockaddr_in': 'sin_port sin_addr',
  'struct sockaddr_in6': 'sin6_port sin6_addr sin6_scope_id',
  'struct linger': 'l_onoff l_linger',
  'struct in6_pktinfo': 'ipi6_addr ipi6_ifindex',
  'struct ip_mreq': 'imr_multiaddr imr_interface',
  'struct ip_mreq_source': 'imr_multiaddr imr_sourceaddr imr_interface',
  'struct ipv6_mreq': 'ipv6mr_multiaddr ipv6mr_interface',
  'struct group_req': 'gr_interface gr_group',
  'struct group_source_req': 'gsr_interface gsr_group gsr_source',
};
const POSIX_STRUCTS = {
  ...COMMON_STRUCTS,
  'struct sockaddr_un': 'sun_path',
  'struct ip_mreqn': 'imr_address imr_ifindex',
  'struct iovec': 'iov_base iov_len',
  'struct msghdr': 'msg_name msg_namelen msg_iov msg_iovlen msg_control msg_controllen msg_flags',
  'struct cmsghdr': 'cmsg_len cmsg_level cmsg_type',
  'struct pollfd': 'fd events revents',
  'struct timeval': 'tv_sec tv_usec',
  'struct timespec': 'tv_sec tv_nsec',
};
const BSD_STRUCTS = {
  ...POSIX_STRUCTS,
  'struct sockaddr': 'sa_len sa_family',
  'struct sockaddr_dl': 'sdl_index',
};
const BSD_INCLUDES = [...POSIX_INCLUDES, ...words('netinet/tcp.h netinet/udp.h net/if_dl.h sys/ucred.h')];
const BSD_TCP_STATES = words(`
  TCPS_CLOSED TCPS_LISTEN TCPS_SYN_SENT TCPS_SYN_RECEIVED TCPS_ESTABLISHED TCPS_CLOSE_WAIT TCPS_FIN_WAIT_1
  TCPS_CLOSING TCPS_LAST_ACK TCPS_FIN_WAIT_2 TCPS_TIME_WAIT
`);
const BSD_TCP_STATE_UNIT: Unit = { includes: ['netinet/tcp_fsm.h'], enumerators: BSD_TCP_STATES };
const IN_PKTINFO = { 'struct in_pktinfo': 'ipi_ifindex ipi_spec_dst ipi_addr' };

const linux: System = {
  targets: {
    x64: 'x86_64-linux-gnu',
    arm64: 'aarch64-linux-gnu',
    arm: 'arm-linux-gnueabihf',
    ppc64: 'powerpc64le-linux-gnu',
    riscv64: 'riscv64-linux-gnu',
  },
  alternativeTargets: { x64: 'x86_64-linux-musl', arm64: 'aarch64-linux-musl' },
  defines: ['_GNU_SOURCE'],
  notOptions: words('IPV6_HOPLIMIT IPV6_JOIN_GROUP IPV6_LEAVE_GROUP'),
  errors: POSIX_ERRORS,
  units: [
    {
      includes: [
        ...POSIX_INCLUDES,
        ...words('sched.h sys/epoll.h sys/syscall.h sys/wait.h netinet/tcp.h netinet/udp.h linux/sockios.h'),
      ],
      enumerators: words(`
        TCP_ESTABLISHED TCP_SYN_SENT TCP_SYN_RECV TCP_FIN_WAIT1 TCP_FIN_WAIT2 TCP_TIME_WAIT TCP_CLOSE
        TCP_CLOSE_WAIT TCP_LAST_ACK TCP_LISTEN TCP_CLOSING P_ALL P_PID
      `),
      expressions: {
        ...POSIX_EXPRESSIONS,
        SYS_PIDFD_OPEN: 'SYS_pidfd_open',
        SYS_PIDFD_GETFD: 'SYS_pidfd_getfd',
        SO_PEERNAME: 'SO_PEERNAME',
        CLONE_NEWNET: 'CLONE_NEWNET',
        SIOCGIFINDEX: 'SIOCGIFINDEX',
        SIOCGIFNAME: 'SIOCGIFNAME',
        SIOCGSKNS: 'SIOCGSKNS',
      },
      structs: {
        ...POSIX_STRUCTS,
        ...IN_PKTINFO,
        'struct mmsghdr': 'msg_len',
        'struct epoll_event': 'events data',
        'struct ucred': 'pid uid gid',
        'struct ifreq': 'ifr_name ifr_ifindex',
        sigset_t: '',
        siginfo_t: 'si_pid',
      },
    },
    {
      // The kernel's own headers are ahead of the C library's: its tcp_info is the longer one.
      includes: words(`
        time.h linux/in.h linux/in6.h linux/tcp.h linux/filter.h linux/tls.h linux/netfilter_ipv4.h
        linux/netfilter_ipv6/ip6_tables.h linux/sock_diag.h linux/errqueue.h
      `),
      enumerators: words(`
        SK_MEMINFO_RMEM_ALLOC SK_MEMINFO_RCVBUF SK_MEMINFO_WMEM_ALLOC SK_MEMINFO_SNDBUF SK_MEMINFO_FWD_ALLOC
        SK_MEMINFO_WMEM_QUEUED SK_MEMINFO_OPTMEM SK_MEMINFO_BACKLOG SK_MEMINFO_DROPS SK_MEMINFO_VARS
      `),
      structs: {
        'struct sock_extended_err': 'ee_errno ee_origin ee_type ee_code ee_info',
        'struct tcp_md5sig': 'tcpm_addr tcpm_flags tcpm_prefixlen tcpm_keylen tcpm_key',
        'struct sock_filter': 'code jt jf k',
        'struct sock_fprog': 'len filter',
        'struct tcp_info': `
          tcpi_state tcpi_rto tcpi_snd_mss tcpi_rcv_mss tcpi_unacked tcpi_sacked tcpi_last_data_sent tcpi_last_data_recv
          tcpi_pmtu tcpi_rtt tcpi_rttvar tcpi_snd_cwnd tcpi_total_retrans tcpi_bytes_acked tcpi_bytes_received
          tcpi_segs_out tcpi_segs_in tcpi_notsent_bytes tcpi_min_rtt tcpi_delivery_rate tcpi_bytes_sent
          tcpi_bytes_retrans tcpi_snd_wnd tcpi_rcv_wnd tcpi_last_ack_recv tcpi_data_segs_out tcpi_dsack_dups
        `,
      },
    },
    {
      // These are for users' packet, netlink and CAN sockets.
      includes: words('sys/socket.h linux/if_packet.h linux/if_ether.h linux/rtnetlink.h linux/can/raw.h'),
      enumerators: words(`
        SOL_PACKET PACKET_ADD_MEMBERSHIP PACKET_DROP_MEMBERSHIP PACKET_AUXDATA PACKET_FANOUT PACKET_IGNORE_OUTGOING
        PACKET_STATISTICS PACKET_MR_MULTICAST PACKET_MR_PROMISC PACKET_HOST PACKET_BROADCAST PACKET_MULTICAST
        PACKET_OTHERHOST PACKET_OUTGOING ETH_P_ALL ETH_P_ARP ETH_P_IP ETH_P_IPV6
        SOL_NETLINK NETLINK_ROUTE NETLINK_GENERIC NETLINK_KOBJECT_UEVENT NETLINK_NETFILTER NETLINK_SOCK_DIAG
        NETLINK_ADD_MEMBERSHIP NETLINK_DROP_MEMBERSHIP NETLINK_EXT_ACK NETLINK_NO_ENOBUFS
        NLM_F_REQUEST NLM_F_ACK NLM_F_DUMP NLM_F_MULTI NLMSG_DONE NLMSG_ERROR
        SOL_CAN_RAW CAN_RAW CAN_BCM CAN_ISOTP CAN_J1939 CAN_RAW_FILTER CAN_RAW_ERR_FILTER CAN_RAW_LOOPBACK
        CAN_RAW_RECV_OWN_MSGS CAN_RAW_FD_FRAMES CAN_EFF_FLAG CAN_RTR_FLAG CAN_ERR_FLAG
      `),
    },
  ],
};

const darwin: System = {
  targets: { x64: 'x86_64-macos', arm64: 'aarch64-macos' },
  defines: ['__APPLE_USE_RFC_3542'],
  notOptions: words('IPV6_HOPLIMIT SO_ACCEPTCONN'),
  errors: POSIX_ERRORS,
  units: [
    {
      includes: BSD_INCLUDES,
      expressions: POSIX_EXPRESSIONS,
      structs: {
        ...BSD_STRUCTS,
        ...IN_PKTINFO,
        'struct xucred': 'cr_uid cr_gid',
        'struct tcp_connection_info': `
          tcpi_state tcpi_rto tcpi_maxseg tcpi_snd_cwnd tcpi_snd_wnd tcpi_rcv_wnd tcpi_srtt tcpi_rttvar tcpi_txpackets
          tcpi_txbytes tcpi_txretransmitbytes tcpi_rxpackets tcpi_rxbytes tcpi_txretransmitpackets
        `,
      },
    },
    // zig leaves this header out for macOS. XNU's copy has the same numbers as FreeBSD's, both from 4.4BSD.
    { ...BSD_TCP_STATE_UNIT, target: 'x86_64-freebsd.14.0' },
  ],
};

const freebsd: System = {
  targets: { x64: 'x86_64-freebsd.14.0', arm64: 'aarch64-freebsd.14.0' },
  defines: [],
  notOptions: ['IPV6_HOPLIMIT'],
  errors: POSIX_ERRORS,
  units: [
    {
      includes: BSD_INCLUDES,
      expressions: POSIX_EXPRESSIONS,
      structs: {
        ...BSD_STRUCTS,
        'struct xucred': 'cr_uid cr_gid cr_pid',
        'struct tcp_info': `
          tcpi_state tcpi_rto tcpi_snd_mss tcpi_rcv_mss tcpi_last_data_recv tcpi_rtt tcpi_rttvar tcpi_snd_cwnd
          tcpi_rcv_space tcpi_snd_wnd tcpi_snd_rexmitpack
        `,
      },
    },
    BSD_TCP_STATE_UNIT,
  ],
};

/** A GUID as the four 32-bit words that it takes in memory: `NAME_0` to `NAME_3`. */
function guidWords(name: string): Record<string, string> {
  const guid = `((GUID)${name})`;
  const bytesFrom = (first: number): string =>
    [0, 1, 2, 3].map((byte) => `(unsigned)${guid}.Data4[${first + byte}] << ${byte * 8}`).join(' | ');
  const values = [
    `${guid}.Data1`,
    `${guid}.Data2 | (unsigned)${guid}.Data3 << 16`,
    bytesFrom(0),
    bytesFrom(4),
  ];
  return Object.fromEntries(values.map((value, index) => [`${name}_${index}`, value]));
}

const win32: System = {
  targets: { x64: 'x86_64-windows-gnu', arm64: 'aarch64-windows-gnu' },
  defines: [],
  notOptions: words(`
    IP_TOS IPV6_JOIN_GROUP IPV6_LEAVE_GROUP IPV6_TCLASS SO_DONTROUTE SO_RCVLOWAT SO_SNDLOWAT SO_TIMESTAMP TCP_KEEPALIVE
  `),
  // MinGW's headers lag behind Microsoft's.
  fromZigLibrary: {
    file: 'std/os/windows/ws2_32.zig',
    names: {
      SO_ORIGINAL_DST: 'ORIGINAL_DST',
      IP6T_SO_ORIGINAL_DST: 'ORIGINAL_DST',
      SO_REUSE_UNICASTPORT: 'REUSE_UNICASTPORT',
      UDP_SEND_MSG_SIZE: 'UDP_SEND_MSG_SIZE',
    },
  },
  errors: { header: 'winsock2.h', pattern: /^WSAE[A-Z]+$/ },
  units: [
    {
      includes: words('winsock2.h ws2tcpip.h mswsock.h mstcpip.h'),
      enumerators: words('IP_PMTUDISC_NOT_SET IP_PMTUDISC_DO IP_PMTUDISC_DONT IP_PMTUDISC_PROBE'),
      expressions: {
        // Under their POSIX names, for the code that all systems share.
        SHUT_RD: 'SD_RECEIVE',
        SHUT_WR: 'SD_SEND',
        SHUT_RDWR: 'SD_BOTH',
        CMSG_DATA_OFFSET: 'WSA_CMSG_LEN(0)',
        CMSG_ALIGNMENT: 'WSA_CMSG_SPACE(1) - WSA_CMSG_SPACE(0)',
        WINSOCK_VERSION: 'WINSOCK_VERSION',
        SIO_GET_EXTENSION_FUNCTION_POINTER: 'SIO_GET_EXTENSION_FUNCTION_POINTER',
        ...guidWords('WSAID_WSARECVMSG'),
        SIO_TCP_INITIAL_RTO: 'SIO_TCP_INITIAL_RTO',
        TCP_INITIAL_RTO_UNSPECIFIED_RTT: 'TCP_INITIAL_RTO_UNSPECIFIED_RTT',
        TCP_INITIAL_RTO_NO_SYN_RETRANSMISSIONS: 'TCP_INITIAL_RTO_NO_SYN_RETRANSMISSIONS',
      },
      structs: {
        ...COMMON_STRUCTS,
        'struct in_pktinfo': 'ipi_ifindex ipi_addr',
        WSAPROTOCOL_INFOW: 'iAddressFamily iSocketType iProtocol',
        WSADATA: '',
        WSABUF: 'len buf',
        WSAMSG: 'name namelen lpBuffers dwBufferCount Control dwFlags',
        WSACMSGHDR: 'cmsg_len cmsg_level cmsg_type',
        WSAPOLLFD: 'fd events revents',
        TCP_INITIAL_RTO_PARAMETERS: 'Rtt MaxSynRetransmissions',
      },
    },
  ],
};

export const SYSTEMS: Readonly<Record<string, System>> = { linux, darwin, freebsd, win32 };

/** For each system: the compiler targets, the headers to read, and the structs to lay out. */
import { words } from './wanted.js';

/** One C file. A system has several where its headers clash with each other. */
export interface Unit {
  readonly includes: readonly string[];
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
  readonly defines: readonly string[];
  readonly errors: { readonly header: string; readonly pattern: RegExp };
  readonly units: readonly Unit[];
}

const POSIX_INCLUDES = words(`
  sys/types.h sys/socket.h sys/un.h sys/uio.h sys/ioctl.h sys/time.h netinet/in.h net/if.h fcntl.h dlfcn.h poll.h
  signal.h time.h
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
};
const POSIX_STRUCTS = {
  ...COMMON_STRUCTS,
  'struct sockaddr_un': 'sun_path',
  'struct iovec': 'iov_base iov_len',
  'struct msghdr': 'msg_name msg_namelen msg_iov msg_iovlen msg_control msg_controllen msg_flags',
  'struct cmsghdr': 'cmsg_len cmsg_level cmsg_type',
  'struct timeval': 'tv_sec tv_usec',
  'struct timespec': 'tv_sec tv_nsec',
  'struct pollfd': 'fd events revents',
};
const BSD_STRUCTS = {
  ...POSIX_STRUCTS,
  'struct sockaddr': 'sa_len sa_family',
  'struct sockaddr_dl': 'sdl_index',
};
const BSD_INCLUDES = [...POSIX_INCLUDES, ...words('netinet/tcp.h netinet/udp.h net/if_dl.h sys/ucred.h')];
const IN_PKTINFO = { 'struct in_pktinfo': 'ipi_ifindex ipi_spec_dst ipi_addr' };

const linux: System = {
  targets: {
    x64: 'x86_64-linux-gnu',
    arm64: 'aarch64-linux-gnu',
    arm: 'arm-linux-gnueabihf',
    ppc64: 'powerpc64le-linux-gnu',
    riscv64: 'riscv64-linux-gnu',
  },
  defines: ['_GNU_SOURCE'],
  errors: POSIX_ERRORS,
  units: [
    {
      includes: [...POSIX_INCLUDES, ...words('sys/epoll.h netinet/tcp.h netinet/udp.h')],
      enumerators: words(`
        TCP_ESTABLISHED TCP_SYN_SENT TCP_SYN_RECV TCP_FIN_WAIT1 TCP_FIN_WAIT2 TCP_TIME_WAIT TCP_CLOSE
        TCP_CLOSE_WAIT TCP_LAST_ACK TCP_LISTEN TCP_CLOSING
      `),
      expressions: POSIX_EXPRESSIONS,
      structs: {
        ...POSIX_STRUCTS,
        ...IN_PKTINFO,
        'struct mmsghdr': 'msg_hdr msg_len',
        'struct epoll_event': 'events data',
        'struct ucred': 'pid uid gid',
        sigset_t: '',
      },
    },
    {
      // The kernel's own headers are ahead of the C library's: its tcp_info is the longer one.
      includes: words(`
        linux/in.h linux/in6.h linux/tcp.h linux/filter.h linux/tls.h linux/netfilter_ipv4.h
        linux/netfilter_ipv6/ip6_tables.h
      `),
      structs: {
        'struct sock_filter': 'code jt jf k',
        'struct sock_fprog': 'len filter',
        'struct tcp_info': `
          tcpi_state tcpi_retransmits tcpi_probes tcpi_rto tcpi_snd_mss tcpi_rcv_mss tcpi_unacked tcpi_sacked
          tcpi_lost tcpi_last_data_sent tcpi_last_data_recv tcpi_last_ack_recv tcpi_pmtu tcpi_rtt tcpi_rttvar
          tcpi_snd_ssthresh tcpi_snd_cwnd tcpi_total_retrans tcpi_pacing_rate tcpi_bytes_acked tcpi_bytes_received
          tcpi_segs_out tcpi_segs_in tcpi_notsent_bytes tcpi_min_rtt tcpi_delivery_rate tcpi_bytes_sent
          tcpi_bytes_retrans tcpi_snd_wnd tcpi_rcv_wnd
        `,
      },
    },
  ],
};

const darwin: System = {
  targets: { x64: 'x86_64-macos', arm64: 'aarch64-macos' },
  defines: ['__APPLE_USE_RFC_3542'],
  errors: POSIX_ERRORS,
  units: [
    { includes: BSD_INCLUDES, expressions: POSIX_EXPRESSIONS, structs: { ...BSD_STRUCTS, ...IN_PKTINFO } },
  ],
};

const freebsd: System = {
  targets: { x64: 'x86_64-freebsd.14.0', arm64: 'aarch64-freebsd.14.0' },
  defines: [],
  errors: POSIX_ERRORS,
  units: [{ includes: BSD_INCLUDES, expressions: POSIX_EXPRESSIONS, structs: BSD_STRUCTS }],
};

const win32: System = {
  targets: { x64: 'x86_64-windows-gnu', arm64: 'aarch64-windows-gnu' },
  defines: [],
  errors: { header: 'winsock2.h', pattern: /^WSAE[A-Z]+$/ },
  units: [
    {
      includes: words('winsock2.h ws2tcpip.h mswsock.h mstcpip.h'),
      structs: {
        ...COMMON_STRUCTS,
        'struct in_pktinfo': 'ipi_ifindex ipi_addr',
        WSAPROTOCOL_INFOW: 'iAddressFamily iSocketType iProtocol',
        WSADATA: '',
      },
    },
  ],
};

export const SYSTEMS: Readonly<Record<string, System>> = { linux, darwin, freebsd, win32 };

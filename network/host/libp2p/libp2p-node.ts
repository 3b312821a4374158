import { noise } from '@chainsafe/libp2p-noise'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type {
  ComponentLogger,
  Connection,
  ConnectionEncrypter,
  Libp2p,
  Logger,
  MessageStream,
  SecureConnectionOptions,
  StreamMuxerFactory,
} from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import { DeniedError, present, UnavailableError } from '../../../crypto/errors.ts'
import { type PeerId, peerIdSchema } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { type Clock, within } from '../../../platform/clock.ts'
import { handshakeLimitMs, Lobby, maxUnprovenConnections } from '../handshake/lobby.ts'
import { type Budget, Wire } from '../handshake/wire.ts'
import type { Transports } from '../options.ts'
import { dialFailure } from '../reasons.ts'
import { cutMessagesInPlace, gatherWrites } from './noise-messages.ts'

const handshakeProtocol = '/strew/attested-noise/1'
const maxConnections = 4096
const maxInboundPerSecond = 1000
const unprovenBudgetBytes = 64 * 2 ** 20

/** libp2p's internal parts, as it hands them to a service. */
export type Components = Parameters<Transports[number]>[0]

export interface Secured {
  wire: Wire
  remote: PeerId
  dialled: boolean
  /** The connection under Noise, and the stream above it. */
  raw: MessageStream
  stream: MessageStream
}

export interface NodeOptions {
  identity: SigningKey
  clock: Clock
  transports: Transports | undefined
  /** Runs after Noise. No muxer exists, and so no stream, until it has resolved. */
  attest(secured: Secured): Promise<StreamMuxerFactory>
  gater?: Libp2pOptions['connectionGater']
}

export interface Node {
  libp2p: Libp2p
  components: Components
  /** Connects to one multiaddr. It rejects with the handshake's own error, or with a short reason. */
  dial(address: string, signal: AbortSignal): Promise<Connection>
}

/** libp2p's default logger builds several objects for every stream, even when it prints nothing. */
function silentLogger(): ComponentLogger {
  const nothing = () => {}
  const log: Logger = Object.assign(() => {}, { error: nothing, trace: nothing, enabled: false, newScope: () => log })
  return { forComponent: () => log }
}

/** A libp2p node, not yet listening, whose only connection encrypter is Noise followed by `attest`. */
export async function createNode({ identity, clock, transports, attest, gater }: NodeOptions): Promise<Node> {
  const lobby = new Lobby(clock)
  const budget: Budget = { leftBytes: unprovenBudgetBytes }
  // The upgrader keeps only the message of an encrypter's error. A dial finds the error again by its signal.
  const failures = new WeakMap<AbortSignal, unknown>()
  let components: Components | undefined

  const encrypter = (parts: Components): ConnectionEncrypter => {
    components = parts
    const inner = noise()(parts)
    const secure = async (raw: MessageStream, options: SecureConnectionOptions | undefined, dialled: boolean) => {
      const signal = present(options?.signal, "the upgrade's signal")
      gatherWrites(raw)
      const noiseOptions = { ...options, skipStreamMuxerNegotiation: true }
      const secured = await (dialled ? inner.secureOutbound(raw, noiseOptions) : inner.secureInbound(raw, noiseOptions))
      const stream = secured.connection
      cutMessagesInPlace(raw, stream)
      const wire = new Wire(stream, budget, signal)
      try {
        const remote = peerIdSchema.safeParse(secured.remotePeer.toString()).data
        if (!remote) throw new DeniedError('its key is not an Ed25519 key')
        return { ...secured, streamMuxer: await attest({ wire, remote, dialled, raw, stream }) }
      } catch (error) {
        failures.set(signal, error)
        throw error
      } finally {
        wire.release()
        lobby.leave(raw)
      }
    }
    return {
      protocol: handshakeProtocol,
      secureOutbound: (raw, options) => secure(raw, options, true),
      secureInbound: (raw, options) => secure(raw, options, false),
    }
  }

  const libp2p = await createLibp2p({
    privateKey: privateKeyFromRaw(new Uint8Array([...identity.exportSeed(), ...identity.publicKey])),
    transports: transports ?? [tcp()],
    connectionEncrypters: [encrypter],
    connectionGater: {
      ...gater,
      denyInboundConnection(connection) {
        lobby.enter(connection)
        return false
      },
    },
    connectionManager: {
      maxConnections,
      maxIncomingPendingConnections: 2 * maxUnprovenConnections,
      inboundConnectionThreshold: maxInboundPerSecond,
      // The lobby ends a slow handshake first, by the host's own clock.
      inboundUpgradeTimeout: 4 * handshakeLimitMs,
      reconnectRetries: 0,
    },
    connectionMonitor: { enabled: false },
    logger: process.env.DEBUG ? undefined : silentLogger(),
  })
  const parts = present(components, "libp2p's components")

  const dial = (address: string, stopped: AbortSignal) =>
    within(clock, handshakeLimitMs, stopped, async (signal) => {
      try {
        const target = multiaddr(address)
        // libp2p's TCP transport would also open a Unix socket, and another host must not choose one on this machine.
        if (target.toString().startsWith('/unix/')) throw new UnavailableError('its address is a Unix socket')
        return await parts.transportManager.dial(target, { signal })
      } catch (error) {
        throw dialFailure(failures.get(signal) ?? error)
      }
    })
  return { libp2p, components: parts, dial }
}

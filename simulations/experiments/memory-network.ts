import { createPrivateKey, sign } from 'node:crypto'
import type { MultiaddrConnection, Upgrader } from '@libp2p/interface'
import { memory } from '@libp2p/memory'
import { toString as toText } from 'uint8arrays/to-string'
import { ApprovalKey } from '../../crypto/attestation/approval.ts'
import { type Evidence, releasePcr } from '../../crypto/attestation/evidence.ts'
import { areaHeader, deriveP256, p256Point } from '../../crypto/attestation/public-area.ts'
import { quoteMagic } from '../../crypto/attestation/quote.ts'
import { releaseState } from '../../crypto/attestation/release.ts'
import { algorithms, encodeSelection, join, sized, tpmHash, u16 } from '../../crypto/attestation/wire.ts'
import { toHex } from '../../crypto/bytes.ts'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { hash } from '../../crypto/hash.ts'
import { peerIdOf, userIdOf } from '../../crypto/ids.ts'
import { type Random, seededRandom } from '../../crypto/random.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { type Signed, SigningKey } from '../../crypto/signature.ts'
import { certifyDevice } from '../../network/device.ts'
import { startHost } from '../../network/host/host.ts'
import type { Credentials, Host, Transports } from '../../network/host/options.ts'
import { admission } from '../../network/membership/admission.ts'
import { peerCertificate } from '../../network/membership/certificate.ts'
import { signPolicy } from '../../network/membership/policy.ts'
import { alive } from '../../network/rpc.ts'
import { type Clock, sleep } from '../../platform/clock.ts'

// A host loads these when it first needs them, and virtual time would not wait for that.
await Promise.all([
  import('../../network/host/discovery/dht.ts'),
  import('../../network/host/discovery/neighbourhood.ts'),
  import('../../network/host/connections/circuits.ts'),
])

const dayMs = 86_400_000
const zones = 10
const releaseLog = [{ description: 'simulation', digest: hash('simulated release') }]
const state = releaseState('simulation', releaseLog)
const selection = { bank: state.bank, indices: [releasePcr] }
/** A TPMS_CLOCK_INFO and the firmware's version. */
const clockAndFirmware = Buffer.alloc(25)

/** Makes quotes in the TPM's format with a key in memory. The verifier checks them as it would any other. */
function standInTpm(seed: Uint8Array, pause: () => Promise<void>) {
  const pair = deriveP256(seed, 'simulated attestation key')
  const point = pair.getPublicKey()
  const [x, y] = [point.subarray(1, 33), point.subarray(33)]
  const jwk = { x: toText(x, 'base64url'), y: toText(y, 'base64url'), d: pair.getPrivateKey('base64url') }
  const key = createPrivateKey({ key: { kty: 'EC', crv: 'P-256', ...jwk }, format: 'jwk' })
  const header = areaHeader(algorithms.ecc, ['fixedTPM', 'fixedParent', 'sensitiveDataOrigin', 'restricted', 'sign'])
  const scheme = u16(algorithms.ecdsa, algorithms.sha256)
  const pcrs = state.pcrs.map(({ index, value }) => ({ index, value }))
  const quoted = join(encodeSelection(selection), sized(tpmHash('sha256', ...pcrs.map(({ value }) => value))))
  return {
    attestationKey: join(header, u16(algorithms.null), scheme, p256Point(x, y)),
    async evidence(qualifyingData: Uint8Array): Promise<Evidence> {
      await pause()
      const attest = join(quoteMagic, sized(), sized(qualifyingData), clockAndFirmware, quoted)
      const signed = sign('sha256', attest, { key, dsaEncoding: 'ieee-p1363' })
      const signature = join(scheme, sized(signed.subarray(0, 32)), sized(signed.subarray(32)))
      return { quote: { attest, signature, bank: state.bank, pcrs }, releaseLog }
    },
  }
}

/** The memory transport's own latency is paid by each write in turn, as on a link that holds one packet at a time. */
function memoryWithLatency(clock: Clock, latencyMs: number): Transports[number] {
  const delayed = (connection: MultiaddrConnection) => {
    const { sendData, sendClose } = connection as MultiaddrConnection & Record<'sendData' | 'sendClose', () => unknown>
    return Object.assign(connection, {
      sendData(data: { byteLength: number }) {
        clock.after(latencyMs, () => Reflect.apply(sendData, connection, [data]))
        return { sentBytes: data.byteLength, canSendMore: true }
      },
      sendClose: () => sleep(clock, latencyMs).then(() => sendClose.call(connection)),
    })
  }
  const slowed = (upgrader: Upgrader): Upgrader => ({
    upgradeInbound: (connection, options) => upgrader.upgradeInbound(delayed(connection), options),
    upgradeOutbound: (connection, options) => upgrader.upgradeOutbound(delayed(connection), options),
    createInboundAbortSignal: (signal) => upgrader.createInboundAbortSignal(signal),
    getConnectionEncrypters: () => upgrader.getConnectionEncrypters(),
    getStreamMuxers: () => upgrader.getStreamMuxers(),
  })
  return (components) => {
    const transport = memory()(components)
    const [dial, createListener] = [transport.dial.bind(transport), transport.createListener.bind(transport)]
    transport.dial = (address, options) => dial(address, { ...options, upgrader: slowed(options.upgrader) })
    transport.createListener = (options) => createListener({ ...options, upgrader: slowed(options.upgrader) })
    return transport
  }
}

export interface Delays {
  /** Of a message, one way. */
  latencyMs: number
  quoteMs: number
}

export interface Member {
  host: Host
  /** Those that it has completed, in either direction. */
  handshakes: number
}

/** Production hosts in this process, on libp2p's memory transport. */
export class MemoryNetwork implements AsyncDisposable {
  readonly peers: Member[] = []
  readonly #hosts: Host[] = []
  readonly clock: Clock
  readonly #delays: Delays
  readonly #random: Random
  readonly #authority: SigningKey
  readonly #policy: Signed
  #enrolled = 0

  constructor(clock: Clock, random: Random, delays: Delays) {
    this.clock = clock
    this.#delays = delays
    this.#random = random
    this.#authority = this.#newKey()
    const approvalKey = new ApprovalKey(random(32))
    this.#policy = signPolicy(this.#authority, {
      number: 1,
      vendorRoots: [],
      softwareTpms: true,
      selection,
      states: [approvalKey.approve(state, 0)],
      approvalKey: approvalKey.publicKey,
      generation: 0,
      revokedPeers: [],
      revokedUsers: [],
      clients: 'admitted',
      timings: { auditEveryMs: dayMs, repairGraceMs: dayMs, uploadLeaseMs: dayMs, attestEveryMs: dayMs },
    })
  }

  #newKey(): SigningKey {
    return new SigningKey(this.#random(32))
  }

  /** The first peer is everyone's bootstrap peer. */
  async #start(identity: SigningKey, credentials: Credentials, listen: string[]): Promise<Member> {
    const bootstrap = this.peers[0]?.host.addresses() ?? []
    const { clock } = this
    const transports = [memoryWithLatency(clock, this.#delays.latencyMs)]
    const host = await startHost({
      ...{ identity, credentials, listen, policy: this.#policy, transports, clock },
      network: { authorityKey: this.#authority.publicKey, bootstrap, policyNumber: 1 },
      random: seededRandom(this.#random(32)),
    })
    this.#hosts.push(host)
    const member = { host, handshakes: 0 }
    host.events.on('accepted', () => member.handshakes++)
    return member
  }

  /** Starts a storage peer, and returns once it has joined. */
  async addPeer(): Promise<Member> {
    const number = ++this.#enrolled
    const identity = this.#newKey()
    const { attestationKey, evidence } = standInTpm(this.#random(32), () => sleep(this.clock, this.#delays.quoteMs))
    const certificate = peerCertificate.sign(this.#authority, {
      peer: peerIdOf(identity.publicKey),
      name: `storage-${number}`,
      roles: ['storage'],
      zone: `zone-${number % zones}`,
      attestationKey,
      softwareTpm: true,
      encryptionKey: encryptionKeyOf(identity).publicKey,
      expiresAtMs: this.clock.now() + dayMs,
    })
    const address = `/memory/${toHex(identity.publicKey)}`
    const peer = await this.#start(identity, { kind: 'peer', certificate, evidence }, [address])
    peer.host.announce(2 ** 40)
    await peer.host.transport.serve(alive.service, async () => ({ head: encodeRecord({ reply: {} }), body: [] }))
    await peer.host.joined()
    this.peers.push(peer)
    return peer
  }

  /** A new user's device, which knows only the bootstrap peer. */
  addClient(): Promise<Member> {
    const [user, identity] = [this.#newKey(), this.#newKey()]
    const papers = {
      admission: admission.sign(this.#authority, { user: userIdOf(user.publicKey) }),
      deviceCertificate: certifyDevice(user, identity, 0),
    }
    return this.#start(identity, { kind: 'client', ...papers }, [])
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#hosts.map((host) => host.stop()))
  }
}

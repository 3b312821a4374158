import { Socket } from 'node:net'
import type { MessageStream } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { concat } from 'uint8arrays/concat'
import { free } from '../../../crypto/bytes.ts'
import { present } from '../../../crypto/errors.ts'
import { isHandedOver } from '../../transport.ts'

// The Noise library keeps the handshake, the keys, the nonces and the cipher, and the bytes on the wire are its own.
// This file replaces only how it cuts a stream into messages, which copied every byte into garbage.

const lengthBytes = 2
const maxPlaintextBytes = 65_519
/** A part of one byte keeps its whole slice in memory, so more than this many are joined. */
const maxParts = 64

type Bytes = Uint8Array | Uint8ArrayList

/** The private parts of the library's encrypted stream. */
interface NoiseStream {
  handshake: { encrypt(plaintext: Bytes): Bytes; decrypt(ciphertext: Bytes): Bytes }
  decoder: { buffer?: Uint8ArrayList; decode(data: Bytes): Iterable<Bytes> }
  encrypt(data: Bytes): Bytes
  decrypt(data: Bytes): Bytes
}

const slicesOf = (data: Bytes): Iterable<Uint8Array> => (data instanceof Uint8Array ? [data] : data)

function socketOf(connection: MessageStream): Socket | undefined {
  return 'socket' in connection && connection.socket instanceof Socket ? connection.socket : undefined
}

/** Cuts slices into messages, each behind its length, and decrypts them where they lie. */
export class MessageReader {
  readonly #decrypt: (ciphertext: Bytes) => Bytes
  readonly #ownsSlices: boolean
  #parts: Uint8Array[] = []
  /** Slices whose last bytes are in `#parts`. */
  #held: Uint8Array[] = []
  #lengthRead = 0
  #length = 0
  #missingBytes = 0

  constructor(decrypt: (ciphertext: Bytes) => Bytes, ownsSlices: boolean) {
    this.#decrypt = decrypt
    this.#ownsSlices = ownsSlices
  }

  /** The plaintext of the messages that `data` completes. */
  read(data: Bytes): Uint8ArrayList {
    const plaintext = new Uint8ArrayList()
    for (const slice of slicesOf(data)) {
      for (let at = 0; at < slice.length; ) {
        if (this.#lengthRead < lengthBytes) {
          this.#length = this.#missingBytes = (this.#length << 8) | (slice[at++] as number)
          if (++this.#lengthRead < lengthBytes) continue
        }
        const taken = Math.min(this.#missingBytes, slice.length - at)
        if (taken > 0) this.#parts.push(slice.subarray(at, at + taken))
        at += taken
        this.#missingBytes -= taken
        if (this.#missingBytes === 0) this.#finish(plaintext)
      }
      if (this.#ownsSlices && slice.length === slice.buffer.byteLength) this.#held.push(slice)
      const isScattered = this.#parts.length > maxParts
      if (isScattered) this.#parts = [concat(this.#parts)]
      if (isScattered || this.#parts.length === 0) free(this.#held.splice(0))
    }
    return plaintext
  }

  #finish(plaintext: Uint8ArrayList): void {
    if (this.#length > 0) plaintext.append(this.#decrypt(Uint8ArrayList.fromUint8Arrays(this.#parts, this.#length)))
    this.#parts = []
    this.#length = this.#lengthRead = 0
    free(this.#held.splice(0))
  }
}

/** The messages for `data`, each behind its length. */
export function writeMessages(data: Bytes, encrypt: (plaintext: Bytes) => Bytes): Uint8ArrayList {
  const messages = new Uint8ArrayList()
  const spent: Uint8Array[] = []
  let parts: Uint8Array[] = []
  let length = 0
  const finish = () => {
    const ciphertext = encrypt(Uint8ArrayList.fromUint8Arrays(parts, length))
    const prefix = Buffer.allocUnsafe(lengthBytes)
    prefix.writeUInt16BE(ciphertext.length)
    messages.append(prefix, ciphertext)
    parts = []
    length = 0
  }
  for (const slice of slicesOf(data)) {
    for (let at = 0; at < slice.length; ) {
      const taken = Math.min(maxPlaintextBytes - length, slice.length - at)
      parts.push(taken === slice.length ? slice : slice.subarray(at, at + taken))
      at += taken
      length += taken
      if (length === maxPlaintextBytes) finish()
    }
    if (slice.byteOffset + slice.length === slice.buffer.byteLength && isHandedOver(slice.buffer)) {
      spent.push(new Uint8Array(slice.buffer))
    }
  }
  if (length > 0) finish()
  // The streams above still count these bytes until their `send` has returned.
  if (spent.length > 0) queueMicrotask(() => free(spent))
  return messages
}

/** Takes over the messages of `stream`, which is Noise on `raw`, once its handshake is done. */
export function cutMessagesInPlace(raw: MessageStream, stream: MessageStream): void {
  const noise = stream as MessageStream & NoiseStream
  const { encrypt, decrypt } = present(noise.handshake, "Noise's ciphers")
  const reader = new MessageReader((ciphertext) => decrypt(ciphertext), socketOf(raw) !== undefined)
  // At most the start of one message has come already.
  reader.read(present(noise.decoder.buffer, "Noise's unread bytes"))
  noise.decoder = { decode: (data) => [reader.read(data)] }
  noise.decrypt = (plaintext) => plaintext
  noise.encrypt = (data) => writeMessages(data, encrypt)
}

/**
 * libp2p writes the length, the ciphertext and the tag of each Noise message to the socket one by one, and each write
 * is a system call and a packet. This gathers all that one turn of the event loop sends into a single write.
 */
export function gatherWrites(connection: MessageStream): void {
  const socket = socketOf(connection)
  if (!socket) return
  const uncork = () => process.nextTick(() => socket.uncork())
  const sendData = (data: Uint8ArrayList) => {
    if (socket.writableCorked === 0) {
      socket.cork()
      queueMicrotask(uncork)
    }
    const slices = [...data]
    let canSendMore = true
    for (const [i, slice] of slices.entries()) {
      // Noise made each slice for this write alone.
      canSendMore = i < slices.length - 1 ? socket.write(slice) : socket.write(slice, () => free(slices))
    }
    return { sentBytes: data.length, canSendMore }
  }
  Object.assign(connection, { sendData })
}

import { Socket } from 'node:net'
import type { MessageStream } from '@libp2p/interface'
import type { Uint8ArrayList } from 'uint8arraylist'
import { free } from '../../crypto/bytes.ts'

/**
 * libp2p writes the length, the ciphertext and the tag of each Noise message to the socket one by one, and each write
 * is a system call and a packet. This gathers all that one turn of the event loop sends into a single write.
 */
export function gatherWrites(connection: MessageStream): void {
  const socket = 'socket' in connection ? connection.socket : undefined
  if (!(socket instanceof Socket)) return
  const uncork = () => process.nextTick(() => socket.uncork())
  const sendData = (data: Uint8ArrayList) => {
    if (socket.writableCorked === 0) {
      socket.cork()
      queueMicrotask(uncork)
    }
    let canSendMore = true
    // Noise made each chunk for this write alone.
    for (const chunk of data) canSendMore = socket.write(chunk, () => free([chunk]))
    return { sentBytes: data.length, canSendMore }
  }
  Object.assign(connection, { sendData })
}

/** Noise keeps what it has not decrypted, and that is never more than one message with its length. */
const maxUndecryptedBytes = 65_537
const leastHeldBytes = 4096

/** Frees the socket's chunks once Noise has decrypted them. Call it when the handshake has let go of the connection. */
export function freeReads(connection: MessageStream): void {
  const socket = 'socket' in connection ? connection.socket : undefined
  if (!(socket instanceof Socket)) return
  const held: Uint8Array[] = []
  let laterBytes = 0
  // This listener runs after libp2p's own.
  socket.on('data', (chunk: Uint8Array) => {
    // A short chunk is not worth freeing, and an idle connection would collect thousands.
    if (chunk.length < leastHeldBytes) return
    if (held.push(chunk) > 1) laterBytes += chunk.length
    while (connection.readBufferLength === 0 && laterBytes >= maxUndecryptedBytes) {
      free(held.splice(0, 1))
      laterBytes -= held[0]?.length ?? 0
    }
  })
}

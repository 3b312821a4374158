import { Socket } from 'node:net'
import type { MessageStream } from '@libp2p/interface'
import type { Uint8ArrayList } from 'uint8arraylist'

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
    for (const chunk of data) canSendMore = socket.write(chunk)
    return { sentBytes: data.length, canSendMore }
  }
  Object.assign(connection, { sendData })
}

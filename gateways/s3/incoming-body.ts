import type { IncomingMessage } from 'node:http'
import type { Clock } from '../../platform/clock.ts'
import { cutShort } from './aws-chunked.ts'
import { S3Error } from './errors.ts'

/** A sender that pauses for this long is cut off. */
const maxPauseMs = 60_000
/** How long the rest of a refused body is taken and dropped. A client that is still sending would miss the answer. */
const lingerMs = 10_000

/** A request's body, read only as fast as it is used. Leaving early keeps the connection, for an error to go out on. */
export async function* bodyOf(request: IncomingMessage, clock: Clock, start: () => void): AsyncGenerator<Uint8Array> {
  start()
  const buffers = request.iterator({ destroyOnReturn: false })
  for (;;) {
    const next = await new Promise<IteratorResult<Uint8Array>>((resolve, reject) => {
      const cancel = clock.after(maxPauseMs, () =>
        reject(new S3Error('RequestTimeout', `No data came for ${maxPauseMs / 1000} s. Nothing was changed.`)),
      )
      buffers
        .next()
        .then(resolve, () => reject(cutShort()))
        .finally(cancel)
    })
    if (next.done) return
    yield next.value
  }
}

/** Drops what is left of a body, so that the connection can take another request, or closes it if that takes long. */
export function dropRest(request: IncomingMessage, clock: Clock): void {
  const { socket } = request
  if (request.complete || socket.destroyed) return void request.resume()
  const cancel = clock.after(lingerMs, () => socket.destroy())
  const done = () => {
    cancel()
    socket.off('close', done)
  }
  socket.once('close', done)
  request.once('end', done).removeAllListeners('readable').resume()
}

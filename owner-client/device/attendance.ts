import { kindOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Transport } from '../../network/transport.ts'

/** Whether each peer answered the last call that this run made to it. */
export type Attendance = ReadonlyMap<PeerId, boolean>

/** The same transport, with a note of who answers. A call that its caller gave up early says nothing of the peer. */
export function takeAttendance(inner: Transport): { transport: Transport; attendance: Attendance } {
  const attendance = new Map<PeerId, boolean>()
  const transport: Transport = {
    self: inner.self,
    serve: (service, handler) => inner.serve(service, handler),
    async call(peer, service, request, signal) {
      try {
        const answer = await inner.call(peer, service, request, signal)
        attendance.set(peer, true)
        return answer
      } catch (error) {
        if (!signal.aborted || kindOf(signal.reason) === 'unavailable') attendance.set(peer, false)
        throw error
      }
    },
  }
  return { transport, attendance }
}

import type { PieceView, Whereabouts } from '../../api.ts'
import { collator, counted, visible } from '../format.ts'
import { Icon } from '../icon.tsx'

const stateWords = { sound: '', away: ', out of reach', suspect: ', which has damaged pieces' }
const describe = ({ name, plain, state }: PieceView) =>
  `${plain ? 'Encrypted blocks' : 'A combination'} on ${visible(name)}${stateWords[state]}`

function verdictOf(spare: number, unsure: boolean): string {
  if (spare < 0) return unsure ? 'May not be readable just now' : 'Cannot be read just now'
  if (spare === 0) return `${unsure ? 'May survive' : 'Survives'} no further loss`
  return `Survives ${unsure ? 'at least ' : ''}${counted(spare, 'more loss', 'more losses')}`
}

/** How safe one file is, and who holds its weakest segments. */
export function Survival({
  whereabouts,
  k,
  maxSegments,
}: {
  whereabouts: Whereabouts
  k: number
  maxSegments: number
}) {
  const { spare, segmentCount } = whereabouts
  const segments = whereabouts.segments.slice(0, maxSegments)
  if (segmentCount === 0) return <p class="muted">An empty file needs no pieces.</p>
  const states = new Set(whereabouts.segments.flatMap(({ pieces }) => pieces.map(({ state }) => state)))
  const isWhole = states.size === 1 && states.has('sound')
  const tone = spare < 0 || (spare === 0 && !isWhole) ? 'bad' : isWhole && spare > 0 ? 'good' : 'warn'
  return (
    <div class="survival">
      <p class={`verdict ${tone}`} role="status">
        <Icon name={tone === 'good' ? 'safe' : 'warning'} />
        {verdictOf(spare, states.has('suspect'))}
      </p>
      {segments.map(({ number, pieces }) => (
        <div key={number}>
          {segmentCount > 1 && (
            <small>
              Segment {number} of {segmentCount.toLocaleString('en')}
              {segmentCount > segments.length && ', among the weakest'}
            </small>
          )}
          <ul class="pieces">
            {pieces
              .toSorted((a, b) => collator.compare(a.name, b.name))
              .map((piece) => (
                <li key={piece.peer} class={piece.state} title={describe(piece)} aria-label={describe(piece)}>
                  {visible(piece.name)}
                </li>
              ))}
          </ul>
        </div>
      ))}
      <small>
        Any {k} of these storage peers rebuild {segmentCount > 1 ? 'a segment' : 'the file'}.
      </small>
    </div>
  )
}

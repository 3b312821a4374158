import { useEffect } from 'preact/hooks'
import { capitalised, counted, nameOf, sizeText } from '../format.ts'
import { Icon } from '../icon.tsx'
import { Button, Name } from '../parts.tsx'
import { useStore } from '../store.ts'
import { type Batch, batch } from './uploads.ts'

const maxFailuresShown = 50
const lingerMs = 5000

function headline({ isBusy, done, total, failures }: Batch): string {
  if (isBusy) return total > 1 ? `Uploading: ${done.toLocaleString('en')} of ${counted(total, 'file')}` : 'Uploading'
  return failures.length > 0
    ? `${failures.length} of ${counted(total, 'file')} failed`
    : `${counted(done, 'file')} stored`
}

export function UploadTray() {
  const current = useStore(batch)
  const isClean = current && !current.isBusy && current.failures.length === 0
  useEffect(() => {
    const timer = isClean ? setTimeout(() => batch.value === current && batch.set(undefined), lingerMs) : undefined
    return () => clearTimeout(timer)
  }, [current, isClean])
  if (!current) return null

  const { isBusy, running, failures, totalBytes, doneBytes } = current
  const sentBytes = [...running.values()].reduce((sum, bytes) => sum + bytes, doneBytes)
  const dismiss = () => {
    current.cancel()
    batch.set(undefined)
  }
  return (
    <section class="tray card" aria-label="Uploads">
      <header class={isBusy ? '' : isClean ? 'good' : 'bad'}>
        <Icon name={isBusy ? 'upload' : isClean ? 'check' : 'warning'} />
        <h2 aria-live={isBusy ? 'off' : 'polite'}>{headline(current)}</h2>
        {!isBusy && current.retriable.length > 0 && (
          <Button label="Retry" look="small" onPress={() => current.retry()} />
        )}
        <Button icon="close" label={isBusy ? 'Cancel uploads' : 'Dismiss'} look="quiet" onPress={dismiss} />
      </header>
      {isBusy && (
        <>
          <progress value={sentBytes} max={totalBytes || 1} aria-label="Bytes sent" />
          <small>
            {sizeText(sentBytes)} of {sizeText(totalBytes)}
          </small>
        </>
      )}
      <ul>
        {[...running].map(([{ path, file }, bytes]) => (
          <li key={path}>
            <Name text={nameOf(path)} />
            <small>{file && bytes < file.size ? `${Math.floor((100 * bytes) / file.size)}%` : 'Storing'}</small>
          </li>
        ))}
        {failures.slice(0, maxFailuresShown).map(({ item, message }) => (
          <li key={item.path} class="failed">
            <Name text={item.path} />
            <small class="lines">{capitalised(message)}</small>
          </li>
        ))}
      </ul>
    </section>
  )
}

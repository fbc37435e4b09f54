import { render } from 'preact'
import { App } from './app.tsx'
import { makeContact } from './data/contact.ts'

makeContact()
render(<App />, document.body.appendChild(document.createElement('div')))

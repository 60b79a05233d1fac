"""Where a primitive lists its forms. Nothing else asks which backend is running."""

from typing import Generic, TypeVar

from gpuice.backend import Backend

Form = TypeVar("Form")


class Forms(Generic[Form]):
    """The portable form serves every backend that has no other. `fused` is for cpu and cuda."""

    def __init__(
        self,
        *,
        portable: Form,
        fused: Form | None = None,
        cpu: Form | None = None,
        cuda: Form | None = None,
    ) -> None:
        self.portable, self.cpu, self.cuda = portable, cpu or fused, cuda or fused

    def on(self, backend: Backend) -> Form:
        form: Form | None = getattr(self, backend.form)
        return self.portable if form is None else form

import etvbf


class Every(etvbf.Trigger):
    def __init__(self, steps=2.0):
        self.steps = steps

    def fires(self, sample):
        return sample.step % self.steps < 1
